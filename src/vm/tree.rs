// SPDX-License-Identifier: MIT OR Apache-2.0

//! An interval tree, kept balanced as an AVL tree. Its recursion is as deep as it is high.
//!
//! Nodes are allocated and freed by the caller, outside the lock that guards the tree.

#![forbid(unsafe_code)]

use core::cmp::Ordering;
use core::mem;
use core::ops::{ControlFlow, Range};

use super::heap::Boxed;
use super::Error;
use crate::sync::Rcu;
use crate::Platform;

/// An interval's start, and a number that tells apart those that start together.
pub(super) type Key = (usize, u64);

type Link<T, P> = Option<Boxed<Node<T, P>, P>>;

pub(super) struct Node<T, P: Platform> {
    key: Key,
    end: usize,
    /// The highest `end` here or below.
    reach: usize,
    height: u8,
    children: [Link<T, P>; 2],
    value: T,
}

/// A node that is in no tree.
pub(super) struct Loose<T, P: Platform>(Boxed<Node<T, P>, P>);

impl<T, P: Platform> Loose<T, P> {
    pub(super) fn new(rcu: &'static Rcu<P>, value: T) -> Result<Self, Error> {
        let children = [None, None];
        Boxed::new(rcu, || Node { key: (0, 0), end: 0, reach: 0, height: 0, children, value })
            .map(Self)
    }

    pub(super) fn value(&self) -> &T {
        &self.0.value
    }
}

pub(super) struct Tree<T, P: Platform>(Link<T, P>);

impl<T, P: Platform> Tree<T, P> {
    pub(super) const fn new() -> Self {
        Self(None)
    }

    /// Adds a node for `range`, whose key is then `(range.start, id)`.
    pub(super) fn insert(&mut self, range: Range<usize>, id: u64, Loose(mut node): Loose<T, P>) {
        (node.key, node.end) = ((range.start, id), range.end);
        insert(&mut self.0, node);
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Loose<T, P>> {
        remove(&mut self.0, key).map(Loose)
    }

    /// Passes on, in the order of their keys, the intervals that share a point with `range`.
    pub(super) fn search<'a, B>(
        &'a self,
        range: &Range<usize>,
        each: &mut impl FnMut(Range<usize>, &'a T) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        search(&self.0, range, each)
    }

    /// The first node whose key is `least` or higher.
    pub(super) fn first_from(&self, least: Key) -> Option<(Key, &T)> {
        let (mut link, mut found) = (&self.0, None);
        while let Some(node) = link {
            found = if node.key >= least { Some((node.key, &node.value)) } else { found };
            link = &node.children[usize::from(node.key < least)];
        }
        found
    }
}

fn search<'a, T, P: Platform, B>(
    link: &'a Link<T, P>,
    range: &Range<usize>,
    each: &mut impl FnMut(Range<usize>, &'a T) -> ControlFlow<B>,
) -> ControlFlow<B> {
    if let Some(node) = link.as_ref().filter(|node| node.reach > range.start) {
        search(&node.children[0], range, each)?;
        if node.key.0 < range.end {
            let common = node.key.0.max(range.start)..node.end.min(range.end);
            if !common.is_empty() {
                each(common, &node.value)?;
            }
            search(&node.children[1], range, each)?;
        }
    }
    ControlFlow::Continue(())
}

fn insert<T, P: Platform>(link: &mut Link<T, P>, new: Boxed<Node<T, P>, P>) {
    match link {
        Some(node) => {
            let side = usize::from(node.key < new.key);
            insert(&mut node.children[side], new);
        }
        None => *link = Some(new),
    }
    balance(link);
}

fn remove<T, P: Platform>(link: &mut Link<T, P>, key: Key) -> Link<T, P> {
    let node = link.as_mut()?;
    let removed = match key.cmp(&node.key) {
        Ordering::Less => remove(&mut node.children[0], key),
        Ordering::Greater => remove(&mut node.children[1], key),
        Ordering::Equal => {
            let [left, mut right] = mem::take(&mut node.children);
            let heir = match remove_first(&mut right) {
                Some(mut next) => {
                    next.children = [left, right];
                    Some(next)
                }
                None => left,
            };
            mem::replace(link, heir)
        }
    };
    balance(link);
    removed
}

fn remove_first<T, P: Platform>(link: &mut Link<T, P>) -> Link<T, P> {
    let node = link.as_mut()?;
    let Some(first) = remove_first(&mut node.children[0]) else {
        let right = node.children[1].take();
        return mem::replace(link, right);
    };
    balance(link);
    Some(first)
}

impl<T, P: Platform> Node<T, P> {
    fn heights(&self) -> [u8; 2] {
        self.children.each_ref().map(|child| child.as_ref().map_or(0, |child| child.height))
    }

    fn update(&mut self) {
        let [left, right] = self.heights();
        self.height = left.max(right) + 1;
        self.reach = self.children.iter().flatten().fold(self.end, |end, it| end.max(it.reach));
    }
}

/// Mends a node whose subtrees are balanced, and differ in height by two at most.
fn balance<T, P: Platform>(link: &mut Link<T, P>) {
    let Some(node) = link else { return };
    let [left, right] = node.heights();
    if left.abs_diff(right) < 2 {
        return node.update();
    }
    let tall = usize::from(right > left);
    let child = &mut node.children[tall];
    if child.as_ref().is_some_and(|it| it.heights()[1 - tall] > it.heights()[tall]) {
        lift(child, 1 - tall);
    }
    lift(link, tall);
}

/// Rotates the child on `side` into its parent's place.
fn lift<T, P: Platform>(link: &mut Link<T, P>, side: usize) {
    let mut parent = link.take().expect("a tall side has a node");
    let mut child = parent.children[side].take().expect("a tall side has a node");
    parent.children[side] = child.children[1 - side].take();
    parent.update();
    child.children[1 - side] = Some(parent);
    link.insert(child).update();
}
