// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{sync::Rcu, Host};

static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);

fn send(_: impl Send) {}

fn main() {
    send(RCU.read());
}
