// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{container_of, ListHead};

struct Job {
    id: u32,
    link: ListHead,
}

fn job_of(link: *const ListHead) -> *const Job {
    container_of!(link, Job, id)
}

fn main() {}
