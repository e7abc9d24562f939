//! A persistent trie of route blocks, for the routes of one band of lengths.
//!
//! A branch takes six bits of the address and indexes its children by them. It has a block of its
//! own for the routes that end within those bits, so no route is in more than one block, and a change
//! of any length copies one path. A leaf is a bitmap if the band ends within twelve bits. Otherwise
//! it is a list, which becomes a branch when its [load](Band::load) is too great.
//!
//! Prefixes of both families are [`Wide`] here.

use std::hint::select_unpredictable;
use std::ops::RangeInclusive;

use super::block::{Block, Cell, CellAddress, Form};
use super::node::{BRANCH_BITS, Branch, BranchBox, TrieNode};
use super::runs::{AddressRun, Editor, Key, LONGEST_QUICK_LIST, SLOT_BITS, ones};
use crate::reclaim::Ledger;
use crate::route::prefix::{Prefix, V6};

/// A prefix with its bits at the top of 128, as an IPv6 prefix has them.
pub(super) type Wide = V6;

/// The [load](Band::load) at which a list becomes a branch.
const FULL_LOAD: usize = 512;

/// How many lookups overlap their cache misses: one for each bit of a mask.
pub(in crate::route) const BATCH: usize = u64::BITS as usize;

/// The lengths of the routes in one trie.
#[derive(Clone, Copy)]
pub(super) struct Band {
    pub(super) shortest: u8,
    pub(super) longest: u8,
    pub(super) editor: Editor,
}

/// A route, or with no route in its cell a mark on a prefix of the band's longest length.
pub(super) type PlacedRoute<'a, V> = (Wide, Cell<'a, V>);

/// Finds the longest route of the band that holds all of a prefix.
pub(super) type Covering<'a, 'f, V> = &'f dyn Fn(Wide) -> Cell<'a, V>;

#[derive(Clone, Copy)]
pub(super) enum Patch {
    /// The route for exactly this prefix has come, gone or changed.
    Route,
    Mark,
    Unmark,
}

impl<V> TrieNode<V> {
    /// The leaf for `address`, its offset there, and whether a branch on the way has a route for it.
    #[inline(always)]
    fn descend<K: Key>(&self, address: K) -> (&Self, K, bool) {
        let (mut node, mut offset, mut covered) = (self, address, 0);
        while let Self::Branch(branch) = node {
            let child = offset.top(BRANCH_BITS);
            covered |= branch.covered >> child;
            (node, offset) = (&branch.children[child], offset << BRANCH_BITS);
        }
        (node, offset, covered & 1 != 0)
    }

    /// The longest match for `address` among the routes that are too short for its leaf.
    #[inline(always)]
    pub(super) fn above_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        let (mut node, mut offset) = (self, address);
        // The last branch with a route that holds the address, and the child that it was in.
        let (mut holder, mut held) = (None, 0);
        while let Self::Branch(branch) = node {
            let child = offset.top(BRANCH_BITS);
            let is_covered = branch.covered >> child & 1 != 0;
            holder = select_unpredictable(is_covered, Some(&branch.own), holder);
            held = select_unpredictable(is_covered, child, held);
            (node, offset) = (&branch.children[child], offset << BRANCH_BITS);
        }
        holder.map_or(Cell::NONE, |own| own.cell_of_word(held))
    }

    /// The cell for `address` in its leaf.
    #[inline(never)]
    pub(super) fn in_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        match self.descend(address) {
            (Self::Leaf(Some(block)), offset, _) => block.cell(block.position(offset)),
            _ => Cell::NONE,
        }
    }

    /// As [`in_leaf`](Self::in_leaf), and quicker if that is a bitmap under two branches, as in a large
    /// IPv4 table. The fewer instructions a lookup has, the more of them overlap their cache misses.
    #[inline(always)]
    pub(super) fn in_shallow_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        let below_root = address << BRANCH_BITS;
        if let Self::Branch(root) = self
            && let Self::Branch(branch) = &root.children[address.top(BRANCH_BITS)]
            && let Self::Leaf(Some(block)) = &branch.children[below_root.top(BRANCH_BITS)]
            && block.is_quick_bitmap()
        {
            return block.cell(block.position(below_root << BRANCH_BITS));
        }
        self.in_leaf(address)
    }

    /// Gives `found` the longest match, with its leaf's mark, for each `address` that has a bit in
    /// `wanted`. It may first give it the leaf's own cell.
    ///
    /// It takes them all through one step before the next, so that their cache misses overlap. Each
    /// step leaves a mask of the addresses for a later one, where a branch would often be mispredicted.
    #[inline(always)]
    pub(super) fn find_many<'a, K: Key>(
        &'a self,
        address: impl Fn(usize) -> K,
        wanted: u64,
        mut found: impl FnMut(usize, Cell<'a, V>),
    ) {
        let (mut leaves, mut offsets) = ([self; BATCH], [K::default(); BATCH]);
        let (mut in_block, mut covered) = (0, 0);
        for at in ones(wanted) {
            let is_covered;
            (leaves[at], offsets[at], is_covered) = self.descend(address(at));
            in_block |= u64::from(!matches!(leaves[at], Self::Leaf(None))) << at;
            covered |= u64::from(is_covered) << at;
        }
        for at in ones(in_block) {
            if let Self::Leaf(Some(block)) = leaves[at] {
                block.prefetch_index(offsets[at]);
            }
        }
        let mut cells = [CellAddress::NONE; BATCH];
        for at in ones(in_block) {
            if let Self::Leaf(Some(block)) = leaves[at] {
                cells[at] = block.cell_address(block.position(offsets[at]));
                cells[at].prefetch();
            }
        }
        let mut unanswered = 0;
        for at in ones(wanted) {
            let cell = cells[at].read();
            unanswered |= u64::from(cell.level() == 0) << at;
            found(at, cell);
        }
        for at in ones(unanswered & covered) {
            let is_marked = cells[at].read().is_marked();
            found(at, self.above_leaf(address(at)).with_mark(is_marked));
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(None) => 0,
            Self::Leaf(Some(block)) => block.memory_bytes(),
            Self::Branch(branch) => branch.bytes,
        }
    }
}

/// The offsets of `prefix` in a node `depth` bits down.
fn offsets(prefix: Wide, depth: u8) -> RangeInclusive<u128> {
    let first = prefix.first().unbounded_shl(depth.into());
    first..=first | u128::MAX.unbounded_shr(prefix.len().saturating_sub(depth).into())
}

fn child_of(prefix: Wide, depth: u8) -> usize {
    (prefix.first() << depth).top(BRANCH_BITS)
}

impl Band {
    /// What a cell keeps of a length. Zero if that is too short for the band.
    pub(super) fn level_of(self, len: u8) -> u8 {
        (len + 1).saturating_sub(self.shortest)
    }

    #[inline(always)]
    pub(super) fn len_of(self, level: u8) -> u8 {
        (level + self.shortest).wrapping_sub(1)
    }

    fn leaf_form(self, depth: u8) -> Form {
        if depth + SLOT_BITS >= self.longest {
            Form::Bitmap
        } else {
            Form::List
        }
    }

    /// How full a list of this many runs and marks is.
    ///
    /// A branch takes 2 KB, so splitting a short list costs far more memory than its routes do. That is
    /// worth it only for the short routes, which nearly all lookups end at, and whose lists are kept
    /// quick to search. The long routes, and the two runs that each of their marks makes, weigh less.
    fn load(self, runs: usize, marks: usize) -> usize {
        let light = if self.shortest == 0 { 2 * marks } else { runs };
        let heavy = (runs - 1).saturating_sub(light);
        runs - 1 - heavy + heavy * (FULL_LOAD / LONGEST_QUICK_LIST)
    }

    fn load_of_block<V>(self, block: &Block<V>) -> usize {
        self.load(block.len(), block.marks())
    }

    fn load_of<V>(self, node: &TrieNode<V>) -> usize {
        match node {
            TrieNode::Leaf(None) => 0,
            TrieNode::Leaf(Some(block)) => self.load_of_block(block),
            TrieNode::Branch(branch) => branch.load,
        }
    }

    /// A bit for each child of a branch that a route in its `own` block holds.
    fn covered<V>(self, own: &Block<V>) -> u64 {
        let runs = self.editor.runs(own, 0..=u128::MAX);
        runs.iter().fold(0, |covered, (start, cell)| {
            let onwards = u64::MAX << start.top(BRANCH_BITS);
            if cell.level() == 0 {
                covered & !onwards
            } else {
                covered | onwards
            }
        })
    }

    /// Whether a route belongs in or below a node `depth` bits down.
    fn is_below<V>(self, cell: Cell<'_, V>, depth: u8) -> bool {
        cell.level() != 0 && (depth == 0 || self.len_of(cell.level()) > depth)
    }

    /// Whether a run has the same route as the cell before it. Each mark is a run of its own.
    fn continues<V>(
        self,
        depth: u8,
        before: Cell<'_, V>,
        (start, cell): AddressRun<'_, V>,
    ) -> bool {
        let is_same = || start.unbounded_shl((self.len_of(cell.level()) - depth).into()) != 0;
        before.level() == cell.level()
            && !(before.is_marked() || cell.is_marked())
            && (cell.level() == 0 || is_same())
    }

    /// The runs that sorted routes make in a node `depth` bits down.
    fn flatten<'a, V>(self, depth: u8, routes: &[PlacedRoute<'a, V>]) -> Vec<AddressRun<'a, V>> {
        let mut runs = vec![(0, Cell::NONE)];
        let mut start_run = |run: AddressRun<'a, V>| {
            runs.pop_if(|last| last.0 == run.0);
            if !runs
                .last()
                .is_some_and(|last| self.continues(depth, last.1, run))
            {
                runs.push(run);
            }
        };
        // The routes that hold the address reached so far, with their last offsets.
        let mut open: Vec<(u128, Cell<'a, V>)> = Vec::new();
        let innermost =
            |open: &[(u128, Cell<'a, V>)]| open.last().map_or(Cell::NONE, |route| route.1);
        for route in routes.iter().map(Some).chain([None]) {
            let range = route.map(|route| offsets(route.0, depth));
            let first = range.as_ref().map_or(u128::MAX, |range| *range.start());
            while let Some((last, _)) = open.pop_if(|route| route.0 < first) {
                start_run((last + 1, innermost(&open)));
            }
            if let Some((&(_, cell), range)) = route.zip(range) {
                let cell = match cell.level() {
                    0 => innermost(&open).with_mark(true),
                    _ => cell,
                };
                open.push((*range.end(), cell));
                start_run((first, cell));
            }
        }
        runs
    }

    /// The node `depth` bits down for sorted routes, all of which belong in or below it.
    pub(super) fn compile<V>(
        self,
        depth: u8,
        routes: &[PlacedRoute<'_, V>],
        ledger: &mut Ledger,
    ) -> TrieNode<V> {
        if routes.is_empty() {
            return TrieNode::Leaf(None);
        }
        let form = self.leaf_form(depth);
        if form == Form::Bitmap || routes.len() <= FULL_LOAD {
            let runs = self.flatten(depth, routes);
            let marks = runs.iter().filter(|run| run.1.is_marked());
            if form == Form::Bitmap || self.load(runs.len(), marks.count()) < FULL_LOAD {
                return TrieNode::Leaf(Some(self.editor.block(form, &runs, ledger.now())));
            }
        }
        let (mut own, mut rest) = (Vec::new(), routes);
        let children: [TrieNode<V>; 1 << BRANCH_BITS] = std::array::from_fn(|child| {
            let here;
            (here, rest) =
                rest.split_at(rest.partition_point(|route| child_of(route.0, depth) <= child));
            // The short ones all start where the child does, and so come first.
            let short = here.partition_point(|route| route.0.len() <= depth + BRANCH_BITS);
            own.extend_from_slice(&here[..short]);
            self.compile(depth + BRANCH_BITS, &here[short..], ledger)
        });
        let own = (self.editor).block(Form::Bitmap, &self.flatten(depth, &own), ledger.now());
        let load: usize = children.iter().map(|child| self.load_of(child)).sum();
        let bytes: usize = children.iter().map(TrieNode::memory_bytes).sum();
        let branch = Branch {
            load: self.load_of_block(&own) + load,
            bytes: size_of::<Branch<V>>() + own.memory_bytes() + bytes,
            covered: self.covered(&own),
            own,
            children,
        };
        TrieNode::Branch(BranchBox::new(branch, ledger))
    }

    /// Calls `visit` with the first address and the cell of each run of the node for `span`.
    pub(super) fn for_each_run<V>(
        self,
        node: &TrieNode<V>,
        span: Wide,
        visit: &mut dyn FnMut(u128, Cell<'_, V>),
    ) {
        let block = match node {
            TrieNode::Leaf(None) => return,
            TrieNode::Leaf(Some(block)) => block,
            TrieNode::Branch(branch) => {
                let depth = span.len() + BRANCH_BITS;
                for (bits, child) in (0u128..).zip(&branch.children) {
                    self.for_each_run(
                        child,
                        Wide::new(span.first() | bits << (128 - depth), depth),
                        visit,
                    );
                }
                &branch.own
            }
        };
        for (start, cell) in self.editor.runs(block, 0..=u128::MAX) {
            visit(span.first() | start >> span.len(), cell);
        }
    }

    /// Compiles the node for `span` again, in the form that now suits it. Its routes are those that
    /// its cells show and those that these hide, so the other bands' routes need not be passed over.
    fn reshape<V>(
        self,
        node: &TrieNode<V>,
        span: Wide,
        covering: Covering<'_, '_, V>,
        ledger: &mut Ledger,
    ) -> TrieNode<V> {
        let mut routes = Vec::new();
        self.for_each_run(node, span, &mut |first, cell| {
            if cell.is_marked() {
                routes.push((Wide::new(first, self.longest), Cell::NONE));
            }
            let mut longest = (cell.level() != 0).then(|| self.len_of(cell.level()));
            while let Some(route) = longest.map(|len| covering(Wide::new(first, len)))
                && self.is_below(route, span.len())
            {
                let len = self.len_of(route.level());
                routes.push((Wide::new(first, len), route));
                longest = len.checked_sub(1);
            }
        });
        let order = |route: &PlacedRoute<'_, V>| (route.0, route.1.level() == 0);
        routes.sort_unstable_by_key(order);
        routes.dedup_by_key(|route| order(route));
        self.compile(span.len(), &routes, ledger)
    }

    /// Applies a change at `prefix` to the node `depth` bits down. `covering` may already show
    /// later changes, so long as those are applied too.
    pub(super) fn apply<V>(
        self,
        node: &mut TrieNode<V>,
        depth: u8,
        (prefix, change): (Wide, Patch),
        covering: Covering<'_, '_, V>,
        ledger: &mut Ledger,
    ) {
        let edit = |block: &mut Block<V>, ledger: &mut Ledger| {
            let route = match change {
                Patch::Route => Some(covering(prefix)).filter(|route| self.is_below(*route, depth)),
                Patch::Mark | Patch::Unmark => None,
            };
            let level = self.level_of(prefix.len());
            let edited = self.editor.edit(
                block,
                offsets(prefix, depth),
                |cell| match change {
                    Patch::Route if cell.level() > level => cell,
                    Patch::Route => route.unwrap_or(Cell::NONE).with_mark(cell.is_marked()),
                    Patch::Mark => cell.with_mark(true),
                    Patch::Unmark => cell.with_mark(false),
                },
                |before, run| self.continues(depth, before, run),
                ledger.now(),
            );
            block.replace(edited, ledger);
        };
        match node {
            TrieNode::Leaf(block) => {
                let (form, born) = (self.leaf_form(depth), ledger.now());
                let empty = || self.editor.block(form, &[(0, Cell::NONE)], born);
                edit(block.get_or_insert_with(empty), ledger);
            }
            TrieNode::Branch(branch) => {
                let branch = branch.make_mut(ledger);
                let (old, new);
                if prefix.len() <= depth + BRANCH_BITS {
                    old = (self.load_of_block(&branch.own), branch.own.memory_bytes());
                    edit(&mut branch.own, ledger);
                    branch.covered = self.covered(&branch.own);
                    new = (self.load_of_block(&branch.own), branch.own.memory_bytes());
                } else {
                    let child = &mut branch.children[child_of(prefix, depth)];
                    old = (self.load_of(child), child.memory_bytes());
                    self.apply(
                        child,
                        depth + BRANCH_BITS,
                        (prefix, change),
                        covering,
                        ledger,
                    );
                    new = (self.load_of(child), child.memory_bytes());
                }
                branch.load = branch.load - old.0 + new.0;
                branch.bytes = branch.bytes - old.1 + new.1;
            }
        }
        let suits = match node {
            TrieNode::Leaf(Some(block)) if block.len() == 1 => block.cell(0).level() != 0,
            TrieNode::Leaf(Some(block)) => {
                block.form() == Form::Bitmap || self.load_of_block(block) < FULL_LOAD
            }
            // Well short of a full list, so that no route can flap between the two forms.
            _ => self.load_of(node) >= FULL_LOAD / 4,
        };
        if !suits {
            let reshaped = self.reshape(node, Wide::new(prefix.first(), depth), covering, ledger);
            node.replace(reshaped, ledger);
        }
    }

    /// Whether `root` has any route inside `prefix`, which is shorter than the band's and has a
    /// length at which nodes begin.
    pub(super) fn has_any_within<V>(self, root: &TrieNode<V>, prefix: Wide) -> bool {
        let (mut node, mut depth) = (root, 0);
        loop {
            match node {
                TrieNode::Leaf(None) => return false,
                _ if depth >= prefix.len() => return true,
                TrieNode::Leaf(Some(block)) => {
                    let runs = self.editor.runs(block, offsets(prefix, depth));
                    return runs.iter().any(|run| run.1.level() != 0);
                }
                TrieNode::Branch(branch) => node = &branch.children[child_of(prefix, depth)],
            }
            depth += BRANCH_BITS;
        }
    }
}
