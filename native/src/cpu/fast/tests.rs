//! Every kernel against sums in f64: those that this processor has, and models of the others' instructions.

use faer::{Accum, MatMut, MatRef};
use half::f16;

use super::{
    Encoding, F16_CHAIN, KERNELS, Kernel, Part, Terms, Tile,
    blocks::MOST_COLUMNS,
    choice::choose,
    multiply,
    packing::{ROW_STRIDE, RUN},
    vectors::{self, Vector},
};
use crate::cpu::{math, tiles::pieces};

fn halves(word: u32) -> [u16; 2] {
    [word as u16, (word >> 16) as u16]
}

/// A lane of `vpdpwssd`, which is also `vpmaddwd` and then `vpaddd`. All of them wrap.
fn int16_dot(sum: u32, a: u32, b: u32) -> u32 {
    let products =
        halves(a).into_iter().zip(halves(b)).map(|(a, b)| i32::from(a as i16) * i32::from(b as i16));
    products.fold(sum, u32::wrapping_add_signed)
}

/// A lane of `vdpbf16ps` or `tdpbf16ps`, which take subnormals for zero.
fn bf16_dot(sum: u32, a: u32, b: u32) -> u32 {
    let flush = |value: f32| if value.is_subnormal() { 0.0 } else { value };
    let widen = |half: u16| flush(f32::from_bits(u32::from(half) << 16));
    let pairs = halves(a).into_iter().zip(halves(b));
    pairs.fold(f32::from_bits(sum), |sum, (a, b)| flush(sum + widen(a) * widen(b))).to_bits()
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Register512<const IS_INTEGER: bool>([u32; 16]);

impl<const IS_INTEGER: bool> Vector for Register512<IS_INTEGER> {
    const LANES: usize = 16;

    unsafe fn splat(word: u32) -> Self {
        Self([word; 16])
    }

    unsafe fn add_dots(self, a: Self, b: Self) -> Self {
        let dot = if IS_INTEGER { int16_dot } else { bf16_dot };
        Self(std::array::from_fn(|lane| dot(self.0[lane], a.0[lane], b.0[lane])))
    }
}

const INT16_MODEL: Kernel = Kernel {
    name: "a model of AVX-512 int16",
    encoding: Encoding::Int16,
    height: 12,
    width: 32,
    step: 1,
    is_available: || true,
    arrange: |_| {},
    begin: || {},
    sum: vectors::sum::<Register512<true>, 12, 2>,
    end: || {},
};

const BF16_MODEL: Kernel = Kernel {
    name: "a model of AVX-512 BF16",
    encoding: Encoding::Bf16,
    sum: vectors::sum::<Register512<false>, 12, 2>,
    ..INT16_MODEL
};

/// The arithmetic of `neon-f16`, an element at a time.
fn sum_in_f16(Tile { strip, panel, sums }: Tile) {
    let Kernel { height, width, .. } = F16_MODEL;
    let widen = |word: u32, term: usize| f16::from_bits(halves(word)[term % 2]).to_f32();
    let terms = 2 * panel.len() / width;
    for (row, column) in (0..height * width).map(|place| (place / width, place % width)) {
        let product = |term: usize| {
            widen(strip[row * ROW_STRIDE + term / 2], term) * widen(panel[term / 2 * width + column], term)
        };
        let chain = |(first, length)| {
            (first..first + length).fold(0.0, |sum, term| f16::from_f32(sum + product(term)).to_f32())
        };
        sums[row * MOST_COLUMNS + column] = pieces(terms, F16_CHAIN).map(chain).sum::<f32>().to_bits();
    }
}

const F16_MODEL: Kernel = Kernel {
    name: "a model of NEON F16",
    encoding: Encoding::F16,
    height: 2,
    width: 16,
    step: 4,
    sum: sum_in_f16,
    ..INT16_MODEL
};

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod amx_model {
    use std::cell::RefCell;

    use super::super::{Kernel, amx};

    type Registers = [[[u32; 16]; 16]; 8];

    thread_local! {
        /// Each thread has its own, once it has configured them.
        static REGISTERS: RefCell<Option<Registers>> = const { RefCell::new(None) };
    }

    fn with(work: impl FnOnce(&mut Registers)) {
        REGISTERS.with_borrow_mut(|registers| work(registers.as_mut().expect("they are configured")));
    }

    struct Model;

    impl amx::TileUnit for Model {
        unsafe fn configure(configuration: *const [u8; 64]) {
            // Palette 1 in byte 0, the bytes of a row as u16 from byte 16, and the rows from byte 48.
            let mut expected = [0; 64];
            expected[0] = 1;
            for register in 0..8 {
                expected[16 + 2 * register] = 64;
                expected[48 + register] = 16;
            }
            assert_eq!(unsafe { *configuration }, expected);
            REGISTERS.set(Some([[[0; 16]; 16]; 8]));
        }

        unsafe fn zero<const T: usize>() {
            with(|registers| registers[T] = [[0; 16]; 16]);
        }

        unsafe fn load<const T: usize>(from: *const u32, stride: usize) {
            with(|registers| {
                registers[T] = std::array::from_fn(|row| unsafe { *from.byte_add(row * stride).cast() })
            });
        }

        unsafe fn add_dots<const C: usize, const A: usize, const B: usize>() {
            with(|registers| {
                let [c, a, b] = registers.get_disjoint_mut([C, A, B]).expect("the three differ");
                for (sums, row) in c.iter_mut().zip(a) {
                    for (&a, columns) in row.iter().zip(&*b) {
                        sums.iter_mut().zip(columns).for_each(|(sum, &b)| *sum = super::bf16_dot(*sum, a, b));
                    }
                }
            });
        }

        unsafe fn store<const T: usize>(to: *mut u32, stride: usize) {
            with(|registers| {
                for (row, &words) in registers[T].iter().enumerate() {
                    unsafe { *to.byte_add(row * stride).cast() = words };
                }
            });
        }

        unsafe fn release() {
            REGISTERS.set(None);
        }
    }

    pub const KERNEL: Kernel = Kernel { name: "a model of AMX", ..amx::kernel::<Model>(|| true) };
}

fn kernels() -> impl Iterator<Item = &'static Kernel> {
    const MODELS: &[Kernel] = &[
        INT16_MODEL,
        BF16_MODEL,
        F16_MODEL,
        #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
        amx_model::KERNEL,
    ];
    KERNELS.iter().chain(MODELS).filter(|kernel| (kernel.is_available)())
}

fn noise(count: usize, seed: u32) -> Vec<f32> {
    (0..count as u32).map(|index| math::uniform(seed, index) - 0.5).collect()
}

/// The two factors in each of their four pairs of layouts.
fn in_each_layout(a: MatRef<f32>, b: MatRef<f32>, mut check: impl FnMut(MatRef<f32>, MatRef<f32>)) {
    // faer's own matrices have their columns in one piece.
    let (a_columns, a_rows) = (a.to_owned(), a.transpose().to_owned());
    let (b_columns, b_rows) = (b.to_owned(), b.transpose().to_owned());
    for a in [a_columns.as_ref(), a_rows.transpose()] {
        for b in [b_columns.as_ref(), b_rows.transpose()] {
            check(a, b);
        }
    }
}

fn product(kernel: &Kernel, a: MatRef<f32>, b: MatRef<f32>, start: Option<f32>) -> Vec<f32> {
    let mut output = vec![start.unwrap_or(f32::NAN); a.nrows() * b.ncols()];
    let accumulate = if start.is_some() { Accum::Add } else { Accum::Replace };
    multiply(
        kernel,
        MatMut::from_row_major_slice_mut(&mut output, a.nrows(), b.ncols()),
        Part::Whole,
        accumulate,
        a,
        b,
    );
    output
}

/// Each element is finite where the exact one is, and then close to it beside the lengths of its two lines.
fn check(a: MatRef<f32>, b: MatRef<f32>, start: Option<f32>, tolerance: impl Fn(Encoding) -> f64) {
    let dot = |x: MatRef<f32>, y: MatRef<f32>| -> f64 {
        (0..x.nrows()).map(|term| f64::from(x[(term, 0)]) * f64::from(y[(term, 0)])).sum()
    };
    let expected: Vec<_> = (0..a.nrows() * b.ncols())
        .map(|place| {
            let row = a.transpose().subcols(place / b.ncols(), 1);
            let column = b.subcols(place % b.ncols(), 1);
            (dot(row, column) + f64::from(start.unwrap_or(0.0)), (dot(row, row) * dot(column, column)).sqrt())
        })
        .collect();
    for kernel in kernels() {
        in_each_layout(a, b, |a, b| {
            for (place, (value, &(exact, size))) in
                product(kernel, a, b, start).into_iter().zip(&expected).enumerate()
            {
                let is_right = match exact.is_finite() {
                    true => {
                        (f64::from(value) - exact).abs()
                            <= tolerance(kernel.encoding) * size + 1e-6 * exact.abs()
                    }
                    false => !value.is_finite(),
                };
                assert!(
                    is_right,
                    "{}: {value} for {exact} at {place} of {:?} × {:?}",
                    kernel.name,
                    a.shape(),
                    b.shape()
                );
            }
        });
    }
}

/// Errors that are independent add up to less than the worst case.
fn for_noise(terms: usize) -> impl Fn(Encoding) -> f64 {
    move |encoding| 3.0 * f64::from(encoding.tolerance()) / (terms as f64).sqrt()
}

#[test]
fn every_layout_and_edge_matches_exact_sums() {
    // The last three take two bands of rows, several blocks of columns, and two slabs of runs.
    for (rows, terms, columns) in
        [(2, 2, 2), (7, 3, 17), (33, 31, 47), (13, RUN + 1, 35), (2200, 5, 3), (3, 40, 700), (2, 42 * RUN, 2)]
    {
        let (a, b) = (noise(rows * terms, 1), noise(terms * columns, 2));
        let a = MatRef::from_row_major_slice(&a, rows, terms);
        let b = MatRef::from_row_major_slice(&b, terms, columns);
        for start in [None, Some(0.25)] {
            check(a, b, start, for_noise(terms));
        }
    }
}

#[test]
fn each_line_keeps_its_digits_at_any_magnitude_and_what_is_not_finite_stays_so() {
    const TERMS: usize = 70;
    let lines = |sizes: &[f32], seed| {
        let mut values = noise((sizes.len() + 3) * TERMS, seed);
        let mut lines = values.chunks_mut(TERMS);
        sizes
            .iter()
            .zip(&mut lines)
            .for_each(|(size, line)| line.iter_mut().for_each(|value| *value *= size));
        for (line, odd) in lines.zip([f32::NAN, f32::INFINITY, f32::from_bits(u32::MAX)]) {
            line[seed as usize] = odd;
        }
        values
    };
    let (a, b) = (lines(&[0.0, 1e-28, 1e-20, 1.0, 1e25], 3), lines(&[0.0, 1e-4, 1.0, 1e10], 68));
    let a = MatRef::from_row_major_slice(&a, a.len() / TERMS, TERMS);
    let b = MatRef::from_column_major_slice(&b, TERMS, b.len() / TERMS);
    check(a, b, None, for_noise(TERMS));
    check(b.transpose(), a.transpose(), None, for_noise(TERMS));
}

#[test]
fn a_line_times_itself_does_not_overflow() {
    // Equal values all round the same way, which lengthens a run most. A few of them meet the limit of i16.
    let values: Vec<f32> = (1..=RUN)
        .step_by(5)
        .chain([2, RUN])
        .flat_map(|count| (0..RUN).map(move |term| f32::from(term < count)))
        .collect();
    for line in values.chunks(RUN) {
        let both: Vec<f32> = line.iter().copied().chain(line.iter().map(|value| -value)).collect();
        let a = MatRef::from_row_major_slice(&both, 2, RUN);
        check(a, a.transpose(), None, |_| 5e-4);
    }
}

#[test]
fn a_hessian_with_a_massive_token_stays_positive_under_every_kernel_that_serves_it() {
    const TOKENS: usize = 128;
    const CHANNELS: usize = 16;
    let mut x = noise(TOKENS * CHANNELS, 7);
    x[..CHANNELS].iter_mut().for_each(|value| *value *= 1e3);
    let x = MatRef::from_row_major_slice(&x, TOKENS, CHANNELS);
    for kernel in kernels() {
        let mut hessian: Vec<f64> =
            product(kernel, x.transpose(), x, None).into_iter().map(f64::from).collect();
        // Gaussian elimination, whose pivots are all positive if the matrix is positive definite.
        let is_positive = (0..CHANNELS).all(|pivot| {
            let (done, rest) = hessian.split_at_mut((pivot + 1) * CHANNELS);
            let own = &done[pivot * CHANNELS..];
            for row in rest.chunks_mut(CHANNELS) {
                let share = row[pivot] / own[pivot];
                row.iter_mut().zip(own).for_each(|(value, own)| *value -= share * own);
            }
            own[pivot] > 0.0
        });
        assert_eq!(is_positive, kernel.encoding.serves(usize::MAX, Terms::Tokens), "{}", kernel.name);
    }
}

#[test]
fn the_lower_part_is_that_of_the_whole() {
    for (terms, side) in [(RUN + 9, 70), (3, 2200)] {
        let x = noise(terms * side, 4);
        let x = MatRef::from_row_major_slice(&x, terms, side);
        for kernel in kernels().filter(|kernel| side < 100 || kernel.step == 1) {
            let mut lower = vec![1.0; side * side];
            let output = MatMut::from_row_major_slice_mut(&mut lower, side, side);
            multiply(kernel, output, Part::Lower, Accum::Add, x.transpose(), x);
            let whole = product(kernel, x.transpose(), x, Some(1.0));
            for row in 0..side {
                assert_eq!(lower[row * side..][..=row], whole[row * side..][..=row], "{}", kernel.name);
            }
        }
    }
}

#[test]
fn the_result_does_not_depend_on_the_threads() {
    let (rows, terms, columns) = (100, RUN + 20, 130);
    let (a, b) = (noise(rows * terms, 5), noise(terms * columns, 6));
    let a = MatRef::from_row_major_slice(&a, rows, terms);
    let b = MatRef::from_row_major_slice(&b, terms, columns);
    let pools = [1, 2, 7].map(|count| rayon::ThreadPoolBuilder::new().num_threads(count).build().unwrap());
    for kernel in kernels() {
        let [one, two, seven] = pools.each_ref().map(|pool| pool.install(|| product(kernel, a, b, None)));
        assert!(one == two && one == seven, "{}", kernel.name);
    }
}

#[test]
fn every_kernel_passes_the_check_on_first_use() {
    for kernel in kernels() {
        let (chosen, warnings) = choose(std::slice::from_ref(kernel), None);
        assert!(chosen.len() == 1 && warnings.is_empty(), "{warnings:?}");
    }
}

#[test]
fn a_kernel_that_is_absent_or_wrong_is_passed_over() {
    unsafe fn without_the_last_pair(tile: Tile) {
        unsafe { (INT16_MODEL.sum)(Tile { panel: &tile.panel[..tile.panel.len() - 32], ..tile }) }
    }
    let kernels = [
        Kernel { name: "absent", is_available: || false, sum: |_| panic!("it was run"), ..INT16_MODEL },
        Kernel { name: "wrong", sum: without_the_last_pair, ..INT16_MODEL },
        Kernel { name: "first", ..INT16_MODEL },
        Kernel { name: "second", ..BF16_MODEL },
    ];
    let outcome = |kernels, wanted| {
        let (usable, warnings) = choose(kernels, wanted);
        (usable.first().map(|kernel| kernel.name), warnings.join("\n"))
    };
    let (name, warnings) = outcome(&kernels, None);
    assert!(name == Some("first") && warnings.starts_with("The wrong kernel"));
    assert_eq!(outcome(&kernels[..2], None).0, None);
    assert_eq!(outcome(&kernels, Some("second")), (Some("second"), String::new()));
    let (name, warnings) = outcome(&kernels, Some("absent"));
    assert!(name == Some("first") && warnings.contains("are: wrong, first, second."));
}
