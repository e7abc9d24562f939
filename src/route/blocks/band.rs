//! Builds and patches the trie for the routes of one band of lengths.
//!
//! A leaf is a bitmap if the band ends within twelve bits of it. Otherwise it is a list, which becomes a
//! branch when its [load](Band::load) is too great. A node's `depth` is the length of its own prefix.

use std::ops::RangeInclusive;

use super::index::{Key, LONGEST_QUICK_LIST, Run, SLOT_BITS};
use super::memory::{Arena, Block, BranchBox, Cell, Form};
use super::trie::{BRANCH_BITS, Branch, Trie};
use crate::route::prefix::{Prefix, V6};

/// A prefix of either family with its bits at the top of 128, as an IPv6 prefix has them.
pub(super) type Wide = V6;

/// A route, or with no route in its cell a mark on a prefix of the band's longest length.
pub(super) type PlacedRoute<'a, V> = (Wide, Cell<'a, V>);

/// Finds the longest route in the front that holds all of a prefix, whatever its band.
pub(super) type Covering<'a, 'f, V> = &'f dyn Fn(Wide) -> Cell<'a, V>;

/// The [load](Band::load) at which a list becomes a branch.
const FULL_LOAD: usize = 512;

/// The lengths of the routes in one trie, and the form of its lists.
#[derive(Clone, Copy)]
pub(in crate::route) struct Band {
    pub(super) shortest: u8,
    pub(super) longest: u8,
    pub(super) list: Form,
}

/// A change at one prefix.
#[derive(Clone, Copy)]
pub(super) enum Patch {
    /// The route for exactly this prefix has come, gone or changed.
    Route,
    /// The prefix gains or loses its mark.
    Mark(bool),
}

/// The offsets of `prefix` in a node at `depth`.
fn offsets(prefix: Wide, depth: u8) -> RangeInclusive<u128> {
    let first = prefix.first().unbounded_shl(depth.into());
    first..=first | u128::MAX.unbounded_shr(prefix.len().saturating_sub(depth).into())
}

fn child_of(prefix: Wide, depth: u8) -> usize {
    (prefix.first() << depth).top(BRANCH_BITS)
}

/// A bit for each child of a branch that a route in its `own` block holds.
fn covered<V>(own: &Block<V>) -> u64 {
    let bit = |child| u64::from(own.cell_of_word(child).len().is_some()) << child;
    (0..1 << BRANCH_BITS).map(bit).sum()
}

/// Whether a run has the same route as the cell before it. Each mark is a run of its own.
fn continues<V>(depth: u8, before: Cell<'_, V>, (start, cell): Run<'_, V>) -> bool {
    let began_earlier = |len: u8| start.unbounded_shl((len - depth).into()) != 0;
    before.len() == cell.len()
        && !(before.is_marked() || cell.is_marked())
        && cell.len().is_none_or(began_earlier)
}

/// The runs that sorted routes make in a node at `depth`.
fn flatten<'a, V>(depth: u8, routes: &[PlacedRoute<'a, V>]) -> Vec<Run<'a, V>> {
    let mut runs = vec![(0, Cell::NONE)];
    let mut start_run = |run: Run<'a, V>| {
        runs.pop_if(|last| last.0 == run.0);
        if !(runs.last()).is_some_and(|last| continues(depth, last.1, run)) {
            runs.push(run);
        }
    };
    // The routes that hold the address reached so far, each with its last offset.
    let mut open: Vec<(u128, Cell<'a, V>)> = Vec::new();
    let innermost = |open: &[(u128, Cell<'a, V>)]| open.last().map_or(Cell::NONE, |route| route.1);
    for route in routes.iter().map(Some).chain([None]) {
        let range = route.map(|route| offsets(route.0, depth));
        let first = range.as_ref().map_or(u128::MAX, |range| *range.start());
        while let Some((last, _)) = open.pop_if(|route| route.0 < first) {
            start_run((last + 1, innermost(&open)));
        }
        if let Some((&(_, cell), range)) = route.zip(range) {
            let cell = match cell.len() {
                None => innermost(&open).with_mark(true),
                Some(_) => cell,
            };
            open.push((*range.end(), cell));
            start_run((first, cell));
        }
    }
    runs
}

impl<V> Trie<V> {
    /// Calls `visit` with the first address and the cell of each run. `span` is this node's prefix.
    fn for_each_run(&self, span: Wide, visit: &mut dyn FnMut(u128, Cell<'_, V>)) {
        let block = match self {
            Self::Leaf(None) => return,
            Self::Leaf(Some(block)) => block,
            Self::Branch(branch) => {
                let depth = span.len() + BRANCH_BITS;
                for (bits, child) in (0u128..).zip(&branch.children) {
                    child.for_each_run((span.first() | bits << (128 - depth), depth), visit);
                }
                &branch.own
            }
        };
        for (start, cell) in block.runs(0..=u128::MAX) {
            visit(span.first() | start >> span.len(), cell);
        }
    }

    /// Whether this node at `depth` has any route inside `prefix`, which is shorter than all of the
    /// trie's routes and has a length at which nodes begin.
    pub(super) fn has_any_within(&self, depth: u8, prefix: Wide) -> bool {
        match self {
            Self::Leaf(None) => false,
            _ if depth >= prefix.len() => true,
            Self::Leaf(Some(block)) => {
                (block.runs(offsets(prefix, depth)).iter()).any(|run| run.1.len().is_some())
            }
            Self::Branch(branch) => {
                branch.children[child_of(prefix, depth)].has_any_within(depth + BRANCH_BITS, prefix)
            }
        }
    }
}

impl Band {
    fn leaf_form(self, depth: u8) -> Form {
        match depth + SLOT_BITS >= self.longest {
            true => Form::Bitmap,
            false => self.list,
        }
    }

    /// How full a block is.
    ///
    /// A branch takes 2 KB, so splitting a short list costs far more memory than its routes do. That is
    /// worth it only for the short routes, which nearly all lookups end at, and whose lists are kept
    /// quick to search. So a long route weighs less, and so do the two runs that a mark makes.
    fn load<V>(self, block: &Block<V>) -> usize {
        let runs = block.len() - 1;
        let heavy = match self.shortest {
            0 => runs.saturating_sub(2 * usize::from(block.marks)),
            _ => 0,
        };
        runs - heavy + heavy * (FULL_LOAD / LONGEST_QUICK_LIST)
    }

    fn load_of<V>(self, node: &Trie<V>) -> usize {
        match node {
            Trie::Leaf(block) => block.as_ref().map_or(0, |block| self.load(block)),
            Trie::Branch(branch) => branch.load,
        }
    }

    fn fits_a_leaf<V>(self, block: &Block<V>) -> bool {
        block.form == Form::Bitmap || self.load(block) < FULL_LOAD
    }

    /// Whether a route of this length belongs in this band, in or below a node at `depth`.
    fn belongs_below(self, depth: u8, len: u8) -> bool {
        len >= self.shortest && (depth == 0 || len > depth)
    }

    /// The node at `depth` for sorted routes, all of which belong in or below it.
    pub(super) fn compile<V>(
        self,
        depth: u8,
        routes: &[PlacedRoute<'_, V>],
        arena: &mut Arena<'_>,
    ) -> Trie<V> {
        if routes.is_empty() {
            return Trie::EMPTY;
        }
        let form = self.leaf_form(depth);
        if form == Form::Bitmap || routes.len() <= FULL_LOAD {
            let block = Block::new(form, &flatten(depth, routes), arena);
            if self.fits_a_leaf(&block) {
                return Trie::Leaf(Some(block));
            }
            arena.retire(block);
        }
        let (mut own, mut rest) = (Vec::new(), routes);
        let children: [Trie<V>; 1 << BRANCH_BITS] = std::array::from_fn(|child| {
            let count = rest.partition_point(|route| child_of(route.0, depth) <= child);
            let here;
            (here, rest) = rest.split_at(count);
            // The routes of the branch's own block all start where a child does, and so come first.
            let short = here.partition_point(|route| route.0.len() <= depth + BRANCH_BITS);
            own.extend_from_slice(&here[..short]);
            self.compile(depth + BRANCH_BITS, &here[short..], arena)
        });
        let own = Block::new(Form::Bitmap, &flatten(depth, &own), arena);
        let load: usize = children.iter().map(|child| self.load_of(child)).sum();
        let bytes: usize = children.iter().map(Trie::memory_bytes).sum();
        let branch = Branch {
            load: self.load(&own) + load,
            bytes: size_of::<Branch<V>>() + own.memory_bytes() + bytes,
            covered: covered(&own),
            own,
            children,
        };
        Trie::Branch(BranchBox::new(branch, arena))
    }

    /// Compiles the node for `span` again, in the form that now suits it.
    ///
    /// Its routes are those that its cells show and those that these hide. A walk of the tree would have
    /// to pass over all the routes of the other band.
    fn reshape<V>(
        self,
        node: &mut Trie<V>,
        span: Wide,
        covering: Covering<'_, '_, V>,
        arena: &mut Arena<'_>,
    ) {
        let mut routes = Vec::new();
        node.for_each_run(span, &mut |first, cell| {
            if cell.is_marked() {
                routes.push((Wide::new(first, self.longest), Cell::NONE));
            }
            let mut longest = cell.len();
            while let Some(route) = longest.map(|len| covering(Wide::new(first, len)))
                && let Some(len) = route.len()
                && self.belongs_below(span.len(), len)
            {
                routes.push((Wide::new(first, len), route));
                longest = len.checked_sub(1);
            }
        });
        let order = |route: &PlacedRoute<'_, V>| (route.0, route.1.len().is_none());
        routes.sort_unstable_by_key(order);
        routes.dedup_by_key(|route| order(route));
        let new = self.compile(span.len(), &routes, arena);
        arena.replace(node, new);
    }

    /// Applies a change at `prefix` to the node at `depth`. `covering` may already show later changes, so
    /// long as those are applied too.
    pub(super) fn apply<V>(
        self,
        (node, depth): (&mut Trie<V>, u8),
        (prefix, patch): (Wide, Patch),
        covering: Covering<'_, '_, V>,
        arena: &mut Arena<'_>,
    ) {
        let edit = |block: &mut Block<V>, arena: &mut Arena<'_>| {
            let route = matches!(patch, Patch::Route).then(|| covering(prefix));
            let belongs = |len| self.belongs_below(depth, len);
            let route = route.filter(|route| route.len().is_some_and(belongs));
            let edited = block.edit(
                offsets(prefix, depth),
                |cell| match patch {
                    Patch::Route if cell.len() > Some(prefix.len()) => cell,
                    Patch::Route => route.unwrap_or(Cell::NONE).with_mark(cell.is_marked()),
                    Patch::Mark(is_marked) => cell.with_mark(is_marked),
                },
                |before, run| continues(depth, before, run),
                arena,
            );
            arena.retire(std::mem::replace(block, edited));
        };
        let keeps_its_form = match node {
            Trie::Leaf(block) => {
                let empty = || Block::new(self.leaf_form(depth), &[(0, Cell::NONE)], arena);
                let block = block.get_or_insert_with(empty);
                edit(block, arena);
                let is_empty = block.len() == 1 && block.cell(0).len().is_none();
                !is_empty && self.fits_a_leaf(block)
            }
            Trie::Branch(branch) => {
                let branch = branch.make_mut(arena);
                let (old, new);
                if prefix.len() <= depth + BRANCH_BITS {
                    old = (self.load(&branch.own), branch.own.memory_bytes());
                    edit(&mut branch.own, arena);
                    branch.covered = covered(&branch.own);
                    new = (self.load(&branch.own), branch.own.memory_bytes());
                } else {
                    let child = &mut branch.children[child_of(prefix, depth)];
                    old = (self.load_of(child), child.memory_bytes());
                    self.apply(
                        (child, depth + BRANCH_BITS),
                        (prefix, patch),
                        covering,
                        arena,
                    );
                    new = (self.load_of(child), child.memory_bytes());
                }
                branch.load = branch.load - old.0 + new.0;
                branch.bytes = branch.bytes - old.1 + new.1;
                // This is well short of a full list, so that no route can flap between the two forms.
                branch.load >= FULL_LOAD / 4
            }
        };
        if !keeps_its_form {
            self.reshape(node, Wide::new(prefix.first(), depth), covering, arena);
        }
    }
}
