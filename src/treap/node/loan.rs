//! Lets a copy of a node take over the original's counts, where it would otherwise raise them all.
//!
//! A write copies a few nodes, and the originals usually die soon after. To raise the count of every
//! child and shared entry, only to lower it again, would be half the cost of the write. So the
//! original *lends* the cells that the two have in common, and for both there is one count:
//!
//! - If the lender dies first, the counts pass to the borrower, and nothing is touched.
//! - If the borrower dies first, or is to be edited, it *repays*: it raises the counts after all.
//!
//! A borrower may lend in its turn. As it is then repaid before its own borrower lets go, a node can
//! always rely on one count for each of its cells. No node keeps a later one alive.

use std::ops::Range;
use std::ptr::{self, NonNull};

use super::Node;
use crate::hint::prefetch_to_write;
use crate::sync::{AtomicBool, AtomicPtr, MODEL, Ordering};
use crate::treap::item::{Payload, RefCount};

/// Narrower nodes have too few counts to be worth a loan.
const LEAST_LEN: usize = if MODEL { 1 } else { 4 };

/// What a lender and its borrower share. The second to leave frees it.
struct Loan {
    one_has_left: AtomicBool,
    /// The entries of each side that are not part of the loan. Nor are the children beside them.
    lender_keeps: Range<u32>,
    borrower_owns: Range<u32>,
}

/// A node's two loans, each of which may be null.
pub(super) struct Loans {
    /// Set at most once, by whoever copies the node first. Relaxed: only the node's last or only
    /// owner follows it, and the counts order that after the copier's use of the node.
    given: AtomicPtr<Loan>,
    /// Set before the node is shared, and cleared by its only owner.
    taken: *mut Loan,
}

impl Loans {
    /// Whether a node of this shape has room for loans.
    #[inline]
    pub(super) fn suit<K, V>(len: usize, inner: bool) -> bool {
        len >= LEAST_LEN && (inner || Payload::<K, V>::is_shared())
    }

    pub(super) fn none() -> Self {
        Self {
            given: AtomicPtr::new(ptr::null_mut()),
            taken: ptr::null_mut(),
        }
    }
}

fn widen(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

/// Leaves a loan, and says whether the other side is still in it.
///
/// # Safety
///
/// The caller is one side of `loan`, and does not use it again.
unsafe fn leave(loan: NonNull<Loan>) -> bool {
    // SAFETY: a loan lives until both sides have left, and was made by a `Box`.
    unsafe {
        // AcqRel pairs with the other side's swap, or its load in `repay`. The lender's reads of
        // the cells end before the borrower frees them, and the borrower's raising of counts comes
        // before the lender lowers them. Model: `snapshots_race_to_drop`.
        let first = !(*loan.as_ptr()).one_has_left.swap(true, Ordering::AcqRel);
        if !first {
            drop(Box::from_raw(loan.as_ptr()));
        }
        first
    }
}

impl<K, V, S> Node<K, V, S> {
    #[inline]
    pub(super) fn loans(&self) -> Option<*mut Loans> {
        Loans::suit::<K, V>(self.len(), self.is_inner()).then(|| self.at(self.columns().loans))
    }

    #[inline]
    fn given(&self) -> Option<&AtomicPtr<Loan>> {
        // SAFETY: the column exists, and this field is only ever shared.
        self.loans().map(|loans| unsafe { &(*loans).given })
    }

    #[inline]
    pub(super) fn has_lent(&self) -> bool {
        self.given()
            .is_some_and(|given| !given.load(Ordering::Relaxed).is_null())
    }

    /// Calls `visit` with the count of each child and shared entry, but for the entries in `gap`
    /// and the children beside them.
    #[inline]
    fn counts_around(&self, gap: &Range<usize>, visit: impl Fn(&RefCount)) {
        let children = self.children();
        for run in [children.get(..gap.start), children.get(gap.end + 1..)] {
            for child in run.unwrap_or_default().iter().flatten() {
                visit(&child.header().refs);
            }
        }
        if Payload::<K, V>::is_shared() {
            for index in (0..gap.start).chain(gap.end..self.len()) {
                // SAFETY: the cell is shared and filled, and its target lives as long as this node.
                visit(unsafe { Payload::<K, V>::target(self.entry(index).payload()).as_ref() });
            }
        }
    }

    /// Raises the counts of the cells around `gap`.
    pub(super) fn acquire_around(&self, gap: &Range<usize>) {
        // The counts lie far apart, and locked instructions do not overlap their own misses.
        self.counts_around(gap, |count| prefetch_to_write(count));
        self.counts_around(gap, RefCount::acquire);
    }

    /// Borrows the cells around `owned` from `lender`, if that has not lent them already.
    ///
    /// # Safety
    ///
    /// This node is new and unshared. Those cells are uncounted copies of all the lender's cells
    /// around `kept`.
    pub(super) unsafe fn borrow_from(
        &self,
        lender: &Self,
        kept: &Range<usize>,
        owned: &Range<usize>,
    ) -> bool {
        let (Some(ours), Some(given)) = (self.loans(), lender.given()) else {
            return false;
        };
        let narrow = |range: &Range<usize>| range.start as u32..range.end as u32;
        let loan = Box::into_raw(Box::new(Loan {
            one_has_left: AtomicBool::new(false),
            lender_keeps: narrow(kept),
            borrower_owns: narrow(owned),
        }));
        let granted = given
            .compare_exchange(ptr::null_mut(), loan, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok();
        // SAFETY: nobody else has seen this node, nor the loan if it was refused.
        unsafe {
            if granted {
                (*ours).taken = loan;
            } else {
                drop(Box::from_raw(loan));
            }
        }
        granted
    }

    /// Ends the loan that this node took, if any. Its lender no longer relies on it after that.
    ///
    /// # Safety
    ///
    /// The caller is the node's only or last owner, and has not left its own borrower yet.
    #[inline]
    pub(super) unsafe fn repay(&self) {
        // SAFETY: nobody else uses `taken`. It is our side of a loan, which we leave once.
        unsafe {
            let taken = |loans: *mut Loans| (&raw mut (*loans).taken).replace(ptr::null_mut());
            let Some(loan) = self.loans().map(taken).and_then(NonNull::new) else {
                return;
            };
            // Acquire pairs with the lender's swap in `leave`.
            if loan.as_ref().one_has_left.load(Ordering::Acquire) {
                return drop(Box::from_raw(loan.as_ptr()));
            }
            let owned = widen(&loan.as_ref().borrower_owns);
            self.acquire_around(&owned);
            if !leave(loan) {
                // The lender died meanwhile. None of these is the last count: we still have ours.
                // Model: `lender_races_borrower`.
                self.counts_around(&owned, |count| _ = count.release());
            }
        }
    }

    /// Ends the loan that this node gave, if any. Returns the entries whose counts are still its own
    /// to release, with those of the children beside them.
    ///
    /// # Safety
    ///
    /// The caller is the node's last owner, calls this once, and follows no other cell afterwards.
    #[inline]
    pub(super) unsafe fn leave_borrower(&self) -> Range<usize> {
        let given = self.given().map(|given| given.load(Ordering::Relaxed));
        let Some(loan) = given.and_then(NonNull::new) else {
            return 0..self.len();
        };
        // SAFETY: this is our side of the loan, which is read before we leave it.
        unsafe {
            let kept = widen(&loan.as_ref().lender_keeps);
            if leave(loan) { kept } else { 0..self.len() }
        }
    }
}
