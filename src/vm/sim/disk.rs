// SPDX-License-Identifier: MIT OR Apache-2.0

//! A disk for a file or for swap.

#![forbid(unsafe_code)]

use core::fmt;
use std::boxed::Box;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::vec::Vec;

use super::hook::Hook;
use super::lock;
use crate::vm::{Backing, Error, Io, Machine, PAGE_SIZE};

/// What a [`Disk`] is asked, with the offset of the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// To read it.
    Read(u64),
    /// To write it.
    Write(u64),
    /// To have room for it, since it is about to become dirty. This cannot be put off.
    Reserve(u64),
}

/// How a [`Disk`] answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// It succeeds at once.
    Now,
    /// It succeeds in [`Disk::complete`], and moves its bytes only then.
    Later,
    /// It fails at once.
    Fail,
}

/// A [`Backing`] in the host's memory, of any length, that reads as zeros until it is written.
/// A clone is another handle to the same disk.
#[derive(Clone, Default)]
pub struct Disk(Arc<Inner>);

#[derive(Default)]
struct Inner {
    /// By offset.
    pages: Mutex<BTreeMap<u64, Vec<u8>>>,
    requests: Hook<Request, Reply>,
    pending: Mutex<VecDeque<Box<dyn FnOnce() + Send>>>,
}

impl Disk {
    /// A disk that starts with `bytes`.
    pub fn new(bytes: &[u8]) -> Self {
        let disk = Self::default();
        lock(&disk.0.pages)
            .extend((0..).step_by(PAGE_SIZE).zip(bytes.chunks(PAGE_SIZE).map(<[u8]>::to_vec)));
        disk
    }

    /// The first `len` bytes, as they would be found after a crash.
    pub fn contents(&self, len: usize) -> Vec<u8> {
        let mut bytes = std::vec![0; len];
        for (&offset, page) in lock(&self.0.pages).range(..len as u64) {
            let part = page.len().min(len - offset as usize);
            bytes[offset as usize..][..part].copy_from_slice(&page[..part]);
        }
        bytes
    }

    /// Lets `hook` answer each request, in place of any earlier hook. It may block.
    pub fn intercept(&self, hook: impl Fn(Request) -> Reply + Send + Sync + 'static) {
        self.0.requests.set(hook);
    }

    /// Completes the oldest transfer that was put off. False if there is none.
    pub fn complete(&self) -> bool {
        let oldest = lock(&self.0.pending).pop_front();
        oldest.map(|transfer| transfer()).is_some()
    }

    fn start<M: Machine>(&self, request: Request, io: Io<M>, transfer: fn(&Inner, &Io<M>)) {
        let reply = self.0.requests.call(request).unwrap_or(Reply::Now);
        let inner = Arc::clone(&self.0);
        let run = move || {
            if reply != Reply::Fail {
                transfer(&inner, &io);
            }
            io.finish(reply != Reply::Fail);
        };
        if reply == Reply::Later {
            lock(&self.0.pending).push_back(Box::new(run));
        } else {
            run();
        }
    }
}

impl<M: Machine> Backing<M> for Disk {
    fn read(&self, io: Io<M>) {
        self.start(Request::Read(io.offset()), io, |disk, io| {
            if let Some(page) = lock(&disk.pages).get(&io.offset()) {
                io.copy_in(0, &page[..page.len().min(io.len())]);
            }
        });
    }

    fn write(&self, io: Io<M>) {
        self.start(Request::Write(io.offset()), io, |disk, io| {
            let mut page = std::vec![0; io.len()];
            io.copy_out(0, &mut page);
            lock(&disk.pages).insert(io.offset(), page);
        });
    }

    fn prepare_write(&self, offset: u64) -> Result<(), Error> {
        match self.0.requests.call(Request::Reserve(offset)) {
            Some(Reply::Fail) => Err(Error::DiskFull),
            _ => Ok(()),
        }
    }

    fn resize(&self, len: u64) {
        let mut pages = lock(&self.0.pages);
        pages.split_off(&len);
        if let Some((offset, page)) = pages.iter_mut().next_back() {
            page.truncate((len - offset).min(PAGE_SIZE as u64) as usize);
        }
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk")
            .field("pending", &lock(&self.0.pending).len())
            .finish_non_exhaustive()
    }
}
