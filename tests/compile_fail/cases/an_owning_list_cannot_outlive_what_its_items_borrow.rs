// SPDX-License-Identifier: MIT OR Apache-2.0

use std::marker::PhantomData;

use smp_mm::intrusive::owned::{OwnedAdapter, OwnedList};
use smp_mm::intrusive::{Adapter, Link};
use smp_mm::Host;

struct Names<'a>(PhantomData<&'a str>);

impl<'a> Adapter for Names<'a> {
    type Item = (Link, &'a str);
    const OFFSET: usize = std::mem::offset_of!((Link, &'a str), 0);

    fn link(item: &Self::Item) -> &Link {
        &item.0
    }
}

impl<'a> OwnedAdapter for Names<'a> {
    type Pointer = Box<Self::Item>;
}

fn shorten<'a>(list: &'a OwnedList<Names<'static>, Host>) -> &'a OwnedList<Names<'a>, Host> {
    list
}

fn main() {
    let list = Box::pin(OwnedList::<Names, Host>::new());
    let name = String::from("init");
    list.as_ref().push_front(Box::new((Link::new(), &name))).unwrap();
}
