#!/bin/sh
# SPDX-License-Identifier: MIT OR Apache-2.0
# Stands in for QEMU: runs $KERNEL, with all arguments in $all and the command line in $line.
all="$*"
while [ "$1" != -append ]; do shift; done
line="$2"
eval "$KERNEL"
