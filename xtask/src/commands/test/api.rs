// SPDX-License-Identifier: MIT OR Apache-2.0

//! The public API, against its committed listing.

use super::Part;
use crate::commands::api::listing;

pub(super) const PART: Part =
    Part { about: "the public API against its listing", run: || listing("check") };
