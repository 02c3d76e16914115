// SPDX-License-Identifier: MIT OR Apache-2.0

//! The policies to compare with. Each returns its hits in a memory of `frames` blocks.

use std::collections::BinaryHeap;

use crate::Trace;

/// Evicts the block whose last use is the oldest.
pub fn lru(trace: &Trace, frames: usize) -> usize {
    let (next_uses, mut oldest) = (trace.next_uses(), 0);
    let victim = |now: usize| {
        // An access whose block has been used since stands for nothing.
        let found = (oldest..now).find(|&time| next_uses[time] as usize > now);
        oldest = found.expect("memory is full") + 1;
        next_uses[oldest - 1]
    };
    replay(trace, frames, victim)
}

/// Belady's rule: evicts the block whose next use is the farthest. Like a page cache, it must take
/// in every block that is read.
pub fn optimum(trace: &Trace, frames: usize) -> usize {
    let (mut awaited, mut seen) = (BinaryHeap::new(), 0);
    // Uses that have passed stay in the heap, below all that are to come.
    let victim = |now: usize| {
        awaited.extend(&trace.next_uses()[seen..now]);
        seen = now;
        awaited.pop().expect("memory is full")
    };
    replay(trace, frames, victim)
}

/// Counts hits. Given the time of a miss, `victim` gives the next use of the block to evict.
fn replay(trace: &Trace, frames: usize, mut victim: impl FnMut(usize) -> u32) -> usize {
    let (mut will_hit, mut free) = (vec![false; trace.blocks().len()], frames);
    for (now, &next) in trace.next_uses().iter().enumerate() {
        if !will_hit[now] {
            if free != 0 {
                free -= 1;
            } else if let Some(lost) = will_hit.get_mut(victim(now) as usize) {
                *lost = false;
            }
        }
        if let Some(hit) = will_hit.get_mut(next as usize) {
            *hit = true;
        }
    }
    will_hit.into_iter().filter(|&hit| hit).count()
}

/// The `quick_cache` crate, with its defaults and one shard.
pub fn quick_cache(trace: &Trace, frames: usize) -> usize {
    let (mut cache, mut hits) = (quick_cache::unsync::Cache::new(frames), 0);
    for &block in trace.blocks() {
        match cache.get(&block) {
            Some(()) => hits += 1,
            None => cache.insert(block, ()),
        }
    }
    hits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Hits when `victim` picks from the cached blocks, given oldest use first, and the future.
    fn plainly(blocks: &[usize], frames: usize, victim: fn(&[usize], &[usize]) -> usize) -> usize {
        let (mut cached, mut hits) = (Vec::new(), 0);
        for (now, &block) in blocks.iter().enumerate() {
            if let Some(at) = cached.iter().position(|&it| it == block) {
                hits += 1;
                cached.remove(at);
            } else if cached.len() == frames {
                cached.remove(victim(&cached, &blocks[now..]));
            }
            cached.push(block);
        }
        hits
    }

    fn farthest(cached: &[usize], future: &[usize]) -> usize {
        let wait = |&at: &usize| future.iter().take_while(|&&it| it != cached[at]).count();
        (0..cached.len()).max_by_key(wait).unwrap()
    }

    #[test]
    fn lru_and_the_optimum_agree_with_their_definitions() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (frames, distinct) = (rng.usize(1..12), rng.usize(1..30));
            let blocks: Vec<usize> = (0..200).map(|_| rng.usize(..distinct)).collect();
            let trace = Trace::new(blocks.clone());
            assert_eq!(lru(&trace, frames), plainly(&blocks, frames, |_, _| 0), "seed {seed}");
            assert_eq!(optimum(&trace, frames), plainly(&blocks, frames, farthest), "seed {seed}");
        }
    }
}
