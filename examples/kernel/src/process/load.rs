// SPDX-License-Identifier: MIT OR Apache-2.0

//! Loading a static ELF: its segments are mapped, and read only as the program touches them.

use super::{File, Space};
use alloc::{boxed::Box, format, vec::Vec};
use board::space::USER;
use board::user::{Context, ELF_MACHINE};
use core::error::Error;
use elf::segment::ProgramHeader;
use elf::{abi, endian::LittleEndian, file::Class, ElfBytes};
use linux_raw_sys::auxvec::{AT_NULL, AT_PAGESZ, AT_PHDR, AT_PHNUM, AT_RANDOM};
use smp_mm::vm::{Mmap, Protection, PAGE_SIZE};

type Result<T> = core::result::Result<T, Box<dyn Error>>;

/// What other mappings leave to the stack: more than its limit and its guard gap.
const STACK_ROOM: usize = 16 << 20;

/// Maps `file`, whose bytes are `image`, and a stack with `args`. Returns the first registers.
pub fn load(space: &Space, file: &File, image: &[u8], args: &[&str]) -> Result<Context> {
    let elf = ElfBytes::<LittleEndian>::minimal_parse(image)
        .map_err(|error| format!("it is not a valid ELF file ({error})"))?;
    let header = elf.ehdr;
    if header.class != Class::ELF64 || header.e_machine != ELF_MACHINE {
        return Err(format!("it is not built for {}", board::ARCH).into());
    }
    let base = match header.e_type {
        abi::ET_EXEC => 0,
        abi::ET_DYN => USER.start,
        _ => return Err("it is not an executable".into()),
    };
    let (mut heap, mut headers) = (USER.start, 0);
    for segment in elf.segments().into_iter().flatten() {
        if segment.p_type == abi::PT_INTERP {
            return Err("it is not statically linked".into());
        } else if segment.p_type == abi::PT_LOAD && segment.p_memsz != 0 {
            let start = base.wrapping_add(segment.p_vaddr as usize);
            heap = heap.max(map_segment(space, file, &segment, start)?);
            if (segment.p_offset..segment.p_offset + segment.p_filesz).contains(&header.e_phoff) {
                headers = start + (header.e_phoff - segment.p_offset) as usize;
            }
        }
    }
    let entry = base.wrapping_add(header.e_entry as usize);
    if !(USER.start..heap).contains(&entry) {
        return Err("its entry point is not in it".into());
    }
    space.set_heap(heap)?;
    Ok(Context::new(entry, map_stack(space, args, headers, header.e_phnum.into())?))
}

/// Maps a segment at `start`, and returns the end of its pages.
fn map_segment(space: &Space, file: &File, segment: &ProgramHeader, start: usize) -> Result<usize> {
    let &ProgramHeader { p_offset: offset, p_filesz: stored, p_memsz: len, p_flags, .. } = segment;
    let lead = start % PAGE_SIZE;
    if !USER.contains(&start) || len as usize > USER.end - start {
        return Err(format!("its segment at {start:#x} is not within {USER:#x?}").into());
    } else if stored > len.min(file.len().saturating_sub(offset))
        || offset as usize % PAGE_SIZE != lead
    {
        return Err(format!("its segment at {start:#x} does not match the file").into());
    }
    let rights = [
        (abi::PF_R, Protection::READ),
        (abi::PF_W, Protection::WRITE),
        (abi::PF_X, Protection::EXECUTE),
    ];
    let granted = rights.into_iter().filter(|&(flag, _)| p_flags & flag != 0);
    let protection = granted.fold(Protection::NONE, |all, (_, right)| all | right);

    // Zeros, and over them the pages that the file has. The last of those may go on with other bytes.
    let (first, zeros, end) = (start - lead, start + stored as usize, start + len as usize);
    space.mmap(Mmap::anonymous(end - first).fixed(first))?;
    if stored != 0 {
        space.mmap(Mmap::private(file, offset - lead as u64, zeros - first).fixed(first))?;
        if zeros < end {
            space.copy_to(zeros, &[0; PAGE_SIZE][..zeros.next_multiple_of(PAGE_SIZE) - zeros])?;
        }
    }
    space.mprotect(first, end - first, protection)?;
    Ok(end.next_multiple_of(PAGE_SIZE))
}

/// Maps a stack as the System V ABI lays it out, and returns the stack pointer. The program's
/// `count` segment headers are at `headers`.
fn map_stack(space: &Space, args: &[&str], headers: usize, count: usize) -> Result<usize> {
    space.mmap(Mmap::anonymous(PAGE_SIZE).grows_down().no_replace(USER.end - PAGE_SIZE))?;
    space.set_mmap_end(USER.end - STACK_ROOM);
    let mut top = USER.end;
    let mut push = |bytes: &[u8]| {
        top = (top - bytes.len()) & !15;
        space.copy_to(top, bytes).map(|()| top)
    };
    let mut words = Vec::from([args.len()]);
    for arg in args {
        words.push(push(format!("{arg}\0").as_bytes())?);
    }
    // The end of the arguments, and of an empty environment.
    words.extend([0, 0]);
    // A C library needs these bytes. The clock is all that the machine has for them.
    let random = push(&board::now().as_nanos().to_le_bytes())?;
    let facts =
        [(AT_PHDR, headers), (AT_PHNUM, count), (AT_PAGESZ, PAGE_SIZE), (AT_RANDOM, random)];
    words.extend(facts.into_iter().chain([(AT_NULL, 0)]).flat_map(|(key, it)| [key as usize, it]));
    Ok(push(&words.into_iter().flat_map(usize::to_le_bytes).collect::<Vec<u8>>())?)
}
