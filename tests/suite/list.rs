// SPDX-License-Identifier: MIT OR Apache-2.0

//! The concurrent list under stress. Nodes are statics, so a stale remover finds valid memory.

use crate::kernel::Halting;
use crate::support::{linger, stress, stress_for, TICK};
use alloc::vec::Vec;
use board::{interrupts, MAX_CPUS};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};
use core::time::Duration;
use core::{iter, ptr};
use fastrand::Rng;
use smp_mm::list::*;
use smp_mm::sync::IrqMutex;

const NODE_COUNT: usize = 24;
/// The time to give a race whose window is two adjacent stores.
const RARE_RACE_TIME: Duration = Duration::from_secs(1);

static HEAD: ListHead = ListHead::empty(&HEAD);
static NODES: [ListHead; NODE_COUNT] = [const { ListHead::new() }; NODE_COUNT];
/// A private list for each CPU.
static BATCHES: [ListHead; MAX_CPUS] = [const { ListHead::new() }; MAX_CPUS];

/// Who may touch each node.
static STATES: [AtomicU32; NODE_COUNT] = [const { AtomicU32::new(OFF_LIST) }; NODE_COUNT];
const OFF_LIST: u32 = 0;
const ON_LIST: u32 = 1;
const CLAIMED: u32 = 2;

fn claim(node: usize, state: u32) -> bool {
    STATES[node].compare_exchange(state, CLAIMED, Acquire, Relaxed).is_ok()
}

/// Removes a random node, adds one, or splices in a batch, which may be empty.
fn random_change(cpu: usize, rng: &mut Rng) -> bool {
    let _masked = interrupts::mask();
    let node = rng.usize(..NODE_COUNT);
    if claim(node, ON_LIST) {
        // SAFETY: the claim makes this the only remover, and follows the node's addition.
        unsafe { smp_list_del(&NODES[node]) };
        STATES[node].store(OFF_LIST, Release);
        return true;
    }
    let wanted = node..NODE_COUNT.min(node + rng.usize(..4));
    let run = node..node + wanted.take_while(|&node| claim(node, OFF_LIST)).count();
    // SAFETY: the claimed nodes are on no list, and with interrupts masked the batch is private.
    unsafe {
        if run.len() == 1 && rng.bool() {
            smp_list_add(&NODES[node], &HEAD);
        } else {
            init_list_head(&BATCHES[cpu]);
            NODES[run.clone()].iter().for_each(|node| list_add_tail(node, &BATCHES[cpu]));
            smp_list_splice(&BATCHES[cpu], &HEAD);
            assert!(list_empty(&BATCHES[cpu]));
        }
    }
    STATES[run.clone()].iter().for_each(|state| state.store(ON_LIST, Release));
    !run.is_empty()
}

/// Checks that the list is whole and holds just the nodes that are marked as on it.
fn check_list() {
    let marked = (0..NODE_COUNT).filter(|&node| STATES[node].load(Relaxed) == ON_LIST);
    let marked: Vec<_> = marked.map(|node| ptr::from_ref(&NODES[node])).collect();
    // SAFETY: the other CPUs have finished with the list.
    let mut linked: Vec<_> = unsafe {
        assert_eq!(list_validate(&HEAD), Ok(marked.len()));
        list_iter(&HEAD).collect()
    };
    linked.sort();
    assert_eq!(linked, marked);
}

fn removals_and_splices_keep_the_list_whole() {
    stress(5000, random_change);
    check_list();
}

fn timer_interrupts_share_the_list() {
    let changes = [const { AtomicUsize::new(0) }; MAX_CPUS];
    let handler = || {
        let (cpu, mut rng) = (board::cpu_id(), Rng::with_seed(board::now().as_nanos() as u64));
        changes[cpu].fetch_add(random_change(cpu, &mut rng).into(), Relaxed);
    };
    let step =
        |cpu: usize, rng: &mut Rng| random_change(cpu, rng) && changes[cpu].load(Relaxed) > 20;
    board::with_timer(TICK, handler, || stress(1000, step));
    check_list();
}

fn neighbours_leave_at_once() {
    let nodes: Vec<_> = (0..50_000).map(|_| ListHead::new()).collect();
    let mut shared_rounds = 0;
    while shared_rounds < 5 {
        // SAFETY: the nodes are on no list, outlive their stay, and no other CPU is running.
        nodes.iter().for_each(|node| unsafe { list_add_tail(node, &HEAD) });
        let next = AtomicUsize::new(0);
        let remove_next = || {
            // SAFETY: the counter gives each node to one remover.
            nodes.get(next.fetch_add(1, Relaxed)).map(|node| unsafe { smp_list_del(node) })
        };
        // Each remover waits for the one before. On a host with too few cores every such wait can
        // cost a time slice, so the CPUs share a round for a limited time only.
        let end = board::now() + TICK * 200;
        let removed = board::on_each_cpu(|_| {
            iter::from_fn(remove_next).take_while(|()| board::now() < end).count()
        });
        while remove_next().is_some() {}
        check_list();
        let removers = removed.iter().filter(|&&count| count > 0).count();
        shared_rounds += usize::from(removers >= board::cpu_count().min(2));
    }
}

fn nothing_writes_to_a_node_after_its_removal_returns() {
    stress_for(RARE_RACE_TIME, 5000, |cpu, rng| {
        let node = &NODES[cpu];
        // SAFETY: this CPU alone adds and removes the node.
        unsafe {
            smp_list_add(node, &HEAD);
            linger(rng.usize(..16));
            smp_list_del(node);
        }
        let poison = (node.next(), node.prev());
        let is_link = |link| ptr::eq(link, &HEAD) || NODES.as_ptr_range().contains(&link);
        assert!(!is_link(poison.0) && !is_link(poison.1), "a removed node has a link");
        linger(rng.usize(..64));
        assert_eq!((node.next(), node.prev()), poison, "a removed node was written");
        true
    });
    check_list();
}

/// The re-splice race. A remover stalls, holding a pointer to its predecessor, which leaves and is
/// spliced in again. If the remover can finish before that splice has, the splice goes on to write
/// to a node that has joined another list.
fn a_re_splice_spares_the_list_that_a_removed_node_has_joined() {
    stress_for(RARE_RACE_TIME, 5000, |cpu, rng| {
        let (node, private) = (&NODES[cpu], &BATCHES[cpu]);
        // SAFETY: this CPU alone adds and removes the node, and uses the private list.
        unsafe {
            if private.next().is_null() {
                init_list_head(private);
                list_add(node, private);
            }
            smp_list_splice(private, &HEAD);
            linger(rng.usize(..16));
            smp_list_del(node);
            list_add(node, private);
            linger(rng.usize(..64));
            assert_eq!(list_validate(private), Ok(1));
        }
        true
    });
    check_list();
}

/// The same race without luck: a page fault stops the splice at its write to the old first node.
/// That node's stale remover must not be able to lock the new node yet.
#[cfg(target_os = "none")]
fn a_splice_links_forwards_only_after_its_last_write_to_the_successor() {
    use crate::paging::{alias_of, map_window};
    use board::paging::{set_fault_handler, Access};
    static SUCCESSOR: ListHead = ListHead::new();
    static STOPS: AtomicUsize = AtomicUsize::new(0);

    set_fault_handler(|fault| {
        assert_eq!(fault.access, Access::Write, "the splice stopped before the write");
        assert!(!ptr::eq(NODES[0].next(), alias_of(&SUCCESSOR, 0)), "a stale remover could win");
        STOPS.fetch_add(1, Relaxed);
        map_window(fault, &SUCCESSOR);
        true
    });
    // A list of one node, which the head knows by an address that is not yet mapped.
    let head = ListHead::empty(alias_of(&SUCCESSOR, 0));
    // SAFETY: a `ListHead` is all atomics, so it may be overwritten, and no other CPU is running.
    // The handler makes the alias valid.
    unsafe {
        ptr::from_ref(&SUCCESSOR).cast_mut().write_volatile(ListHead::empty(&head));
        smp_list_add(&NODES[0], &head);
        assert_eq!(list_validate(&head), Ok(2));
    }
    assert_eq!(STOPS.load(Relaxed), 1);
}

/// Each CPU waits on its own node, which any other may remove under the queue's lock.
fn a_carefully_empty_waiter_sees_its_wakers_answer() {
    let queue = IrqMutex::<(), Halting>::default();
    let [asked, answered] = [(); 2].map(|()| [const { AtomicUsize::new(0) }; MAX_CPUS]);
    // SAFETY: the nodes are statics, and on no list.
    NODES.iter().for_each(|node| unsafe { init_list_head(node) });
    stress(100, |cpu, _| {
        // SAFETY: the nodes are statics, none is poisoned, and each change is under the lock.
        unsafe {
            let woken = list_empty_careful(&NODES[cpu]);
            assert!(!woken || answered[cpu].load(Relaxed) == asked[cpu].load(Relaxed));
            let _locked = queue.lock();
            if let Some(first) = list_iter(&HEAD).next() {
                let waiter = first.offset_from(NODES.as_ptr()) as usize;
                answered[waiter].store(asked[waiter].load(Relaxed), Relaxed);
                list_del_init_careful(first);
            }
            if woken {
                asked[cpu].fetch_add(1, Relaxed);
                list_add_tail(&NODES[cpu], &HEAD);
            }
            woken
        }
    });
}

board::tests![
    a_carefully_empty_waiter_sees_its_wakers_answer,
    removals_and_splices_keep_the_list_whole,
    timer_interrupts_share_the_list,
    neighbours_leave_at_once,
    nothing_writes_to_a_node_after_its_removal_returns,
    a_re_splice_spares_the_list_that_a_removed_node_has_joined,
    #[cfg(target_os = "none")]
    a_splice_links_forwards_only_after_its_last_write_to_the_successor,
];
