//! The kernel on Intel's tile registers. Rust has no stable intrinsics for them, so it is in assembly.

use std::arch::{
    asm,
    x86_64::{__cpuid, __cpuid_count},
};

use super::{Encoding, Kernel, Tile, blocks::MOST_COLUMNS, packing::ROW_STRIDE};

/// A register is this many rows of this many words.
const SIDE: usize = 16;
const WORD: usize = size_of::<u32>();

/// What `ldtilecfg` reads.
#[repr(C, align(64))]
struct Configuration {
    palette: u8,
    start_row: u8,
    reserved: [u8; 14],
    row_bytes: [u16; 16],
    rows: [u8; 16],
}

/// All eight registers at their full size. The other eight entries must be zero.
static CONFIGURATION: Configuration = {
    let mut all =
        Configuration { palette: 1, start_row: 0, reserved: [0; 14], row_bytes: [0; 16], rows: [0; 16] };
    let mut register = 0;
    while register < 8 {
        all.row_bytes[register] = (SIDE * WORD) as u16;
        all.rows[register] = SIDE as u8;
        register += 1;
    }
    all
};

/// The instructions, which the tests replace with a model. Strides are in bytes.
pub trait TileUnit {
    unsafe fn configure(configuration: *const [u8; 64]);
    unsafe fn zero<const T: usize>();
    unsafe fn load<const T: usize>(from: *const u32, stride: usize);
    /// `C[m][n] += A[m][k] · B[k][n]` over all k, where each word is a pair of BF16.
    unsafe fn add_dots<const C: usize, const A: usize, const B: usize>();
    unsafe fn store<const T: usize>(to: *mut u32, stride: usize);
    unsafe fn release();
}

/// The compiler never uses tile registers itself, so they keep their contents between these blocks.
struct Hardware;

impl TileUnit for Hardware {
    #[inline(always)]
    unsafe fn configure(configuration: *const [u8; 64]) {
        unsafe { asm!("ldtilecfg [{}]", in(reg) configuration, options(nostack, preserves_flags)) }
    }

    #[inline(always)]
    unsafe fn zero<const T: usize>() {
        unsafe { asm!("tilezero tmm{}", const T, options(nostack, preserves_flags)) }
    }

    #[inline(always)]
    unsafe fn load<const T: usize>(from: *const u32, stride: usize) {
        unsafe {
            asm!("tileloadd tmm{}, [{} + {} * 1]", const T, in(reg) from, in(reg) stride, options(nostack, preserves_flags))
        }
    }

    #[inline(always)]
    unsafe fn add_dots<const C: usize, const A: usize, const B: usize>() {
        unsafe {
            asm!("tdpbf16ps tmm{}, tmm{}, tmm{}", const C, const A, const B, options(nostack, preserves_flags))
        }
    }

    #[inline(always)]
    unsafe fn store<const T: usize>(to: *mut u32, stride: usize) {
        unsafe {
            asm!("tilestored [{} + {} * 1], tmm{}", in(reg) to, in(reg) stride, const T, options(nostack, preserves_flags))
        }
    }

    #[inline(always)]
    unsafe fn release() {
        unsafe { asm!("tilerelease", options(nostack, preserves_flags)) }
    }
}

unsafe fn begin<Unit: TileUnit>() {
    unsafe { Unit::configure((&raw const CONFIGURATION).cast()) }
}

/// Registers 0 to 3 hold the tile's quarters, 4 and 5 its upper and lower rows, and 6 and 7 its left and
/// right columns.
unsafe fn sum<Unit: TileUnit>(Tile { strip, panel, sums }: Tile) {
    const BOTH: usize = 2 * SIDE;
    let pairs = panel.len() / BOTH;
    assert!(pairs.is_multiple_of(SIDE));
    assert!(strip.len() >= (BOTH - 1) * ROW_STRIDE + pairs);
    assert!(sums.len() >= (BOTH - 1) * MOST_COLUMNS + BOTH);
    // SAFETY: the lengths were checked above, and the caller has configured the registers.
    unsafe {
        Unit::zero::<0>();
        Unit::zero::<1>();
        Unit::zero::<2>();
        Unit::zero::<3>();
        for pair in (0..pairs).step_by(SIDE) {
            let rows = strip.as_ptr().add(pair);
            let columns = panel.as_ptr().add(pair * BOTH);
            Unit::load::<4>(rows, ROW_STRIDE * WORD);
            Unit::load::<6>(columns, BOTH * WORD);
            Unit::add_dots::<0, 4, 6>();
            Unit::load::<7>(columns.add(SIDE), BOTH * WORD);
            Unit::add_dots::<1, 4, 7>();
            Unit::load::<5>(rows.add(SIDE * ROW_STRIDE), ROW_STRIDE * WORD);
            Unit::add_dots::<2, 5, 6>();
            Unit::add_dots::<3, 5, 7>();
        }
        let upper = sums.as_mut_ptr();
        let lower = upper.add(SIDE * MOST_COLUMNS);
        Unit::store::<0>(upper, MOST_COLUMNS * WORD);
        Unit::store::<1>(upper.add(SIDE), MOST_COLUMNS * WORD);
        Unit::store::<2>(lower, MOST_COLUMNS * WORD);
        Unit::store::<3>(lower.add(SIDE), MOST_COLUMNS * WORD);
    }
}

/// Linux kills a process that uses the tile registers without having asked. Its answer holds for all threads.
fn is_granted() -> bool {
    const FEATURES_LEAF: u32 = 7;
    const AMX_BF16_AND_TILE: u32 = 1 << 22 | 1 << 24;
    const ARCH_REQ_XCOMP_PERM: libc::c_long = 0x1023;
    const XFEATURE_XTILEDATA: libc::c_long = 18;
    let has_amx = __cpuid(0).eax >= FEATURES_LEAF
        && __cpuid_count(FEATURES_LEAF, 0).edx & AMX_BF16_AND_TILE == AMX_BF16_AND_TILE;
    // SAFETY: the request takes no pointer.
    has_amx && unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_REQ_XCOMP_PERM, XFEATURE_XTILEDATA) } == 0
}

pub const fn kernel<Unit: TileUnit>(is_available: fn() -> bool) -> Kernel {
    Kernel {
        name: "amx-bf16",
        encoding: Encoding::Bf16,
        height: 2 * SIDE,
        width: 2 * SIDE,
        step: SIDE,
        is_available,
        arrange: |_| {},
        begin: begin::<Unit>,
        sum: sum::<Unit>,
        end: Unit::release,
    }
}

pub const AMX_BF16: Kernel = kernel::<Hardware>(is_granted);
