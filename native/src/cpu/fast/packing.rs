//! Rounding a run of each line to 16 bits, and laying the words out as kernels read them.

use std::marker::PhantomData;

use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::{
    Encoding, Kernel,
    codes::{Bf16, Code, F16, Int16, Size},
};
use crate::{
    cpu::{
        reduce::dot,
        rows::{dispatch, vectorized},
        tiles::row_of,
        transposition::transpose_into,
    },
    floats::TRUSTED,
};

/// The most terms in a run. A longer one would keep fewer bits.
pub const RUN: usize = 512;
/// The words from one packed row to the next. The extra cache line spreads a strip over the cache's sets.
pub const ROW_STRIDE: usize = RUN / 2 + 16;

/// Unlike `f32::max`, one instruction.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

#[inline(always)]
fn size_of_run<S: Simd>(simd: S, run: &[f32]) -> Size {
    /// Sums that do not wait for each other.
    const CHAINS: usize = 4;
    let chunks = S::as_simd_f32s(run).0.as_chunks::<CHAINS>().0;
    let mut squares = [simd.splat_f32s(0.0); CHAINS];
    let mut largest = squares;
    for chunk in chunks {
        for chain in 0..CHAINS {
            squares[chain] = simd.mul_add_e_f32s(chunk[chain], chunk[chain], squares[chain]);
            largest[chain] = simd.max_f32s(largest[chain], simd.abs_f32s(chunk[chain]));
        }
    }
    let [a, b, c, d] = squares;
    let mut squares = simd.reduce_sum_f32s(simd.add_f32s(simd.add_f32s(a, b), simd.add_f32s(c, d)));
    let [a, b, c, d] = largest;
    let mut largest = simd.reduce_max_f32s(simd.max_f32s(simd.max_f32s(a, b), simd.max_f32s(c, d)));
    for value in &run[size_of_val(chunks) / size_of::<f32>()..] {
        squares += value * value;
        largest = larger(largest, value.abs());
    }
    let is_trusted = TRUSTED.contains(&squares) || largest == 0.0 && squares == 0.0;
    Size { squares: if is_trusted { squares.into() } else { dot(run, run) }, largest }
}

/// For a [`GROUP`] of lines that are each in one piece. Their divisions and roots are taken together.
fn find_multipliers<C: Code>(lines: MatRef<f32>) -> [f32; GROUP] {
    struct Find<'a, C>(MatRef<'a, f32>, PhantomData<C>);
    impl<C: Code> WithSimd for Find<'_, C> {
        type Output = [f32; GROUP];

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> [f32; GROUP] {
            let Find(lines, _) = self;
            let mut squares = [0.0; GROUP];
            let mut largest = [0.0; GROUP];
            for line in 0..lines.nrows() {
                Size { squares: squares[line], largest: largest[line] } =
                    size_of_run(simd, row_of(lines, line));
            }
            let mut multipliers = [0.0; GROUP];
            for line in 0..GROUP {
                multipliers[line] = C::multiplier(Size { squares: squares[line], largest: largest[line] });
            }
            multipliers
        }
    }
    dispatch(Find::<C>(lines, PhantomData))
}

/// For lines that are each in one piece. Writes the [`GROUP`] that starts at `first` as rows of words,
/// [`ROW_STRIDE`] apart, and meanwhile fetches the next group.
#[inline(always)]
fn encode_along<C: Code>(
    lines: MatRef<f32>,
    first: usize,
    pairs: usize,
    words: &mut [u32],
    scales: &mut [f32],
) {
    let group = lines.subrows(first, scales.len());
    let multipliers = if C::IS_SCALED { find_multipliers::<C>(group) } else { [1.0; GROUP] };
    for (line, (scale, multiplier)) in scales.iter_mut().zip(multipliers).enumerate() {
        if first + GROUP + line < lines.nrows() {
            prefetch(row_of(lines, first + GROUP + line));
        }
        let run = row_of(group, line);
        let codes: &mut [u16] = bytemuck::cast_slice_mut(&mut words[line * ROW_STRIDE..][..pairs]);
        let (codes, padding) = codes.split_at_mut(run.len());
        codes.iter_mut().zip(run).for_each(|(code, &value)| *code = C::encode(value, multiplier) as u16);
        if !padding.is_empty() {
            padding.fill(0);
        }
        *scale = 1.0 / multiplier;
    }
}

/// The most lines that are packed at once.
pub const MOST_LINES: usize = 192;

/// For lines whose terms are each in one piece. Hands `put` the words of each pair of terms, one for each line.
#[inline(always)]
fn encode_across<C: Code>(
    lines: MatRef<f32>,
    pairs: usize,
    scales: &mut [f32],
    mut put: impl FnMut(usize, &[u32]),
) {
    const AHEAD: usize = 8;
    static ZEROS: [f32; MOST_LINES] = [0.0; MOST_LINES];
    let (count, depth) = lines.shape();
    let term = |index: usize| if index < depth { row_of(lines.transpose(), index) } else { &ZEROS[..count] };

    let mut multipliers = [1.0; MOST_LINES];
    if C::IS_SCALED {
        let mut squares = [0.0; MOST_LINES];
        let mut largest = [0.0; MOST_LINES];
        for first in (0..depth).step_by(4) {
            (first + AHEAD..first + AHEAD + 4).for_each(|later| prefetch(term(later)));
            let values =
                (term(first).iter().zip(term(first + 1))).zip(term(first + 2).iter().zip(term(first + 3)));
            for ((squares, largest), ((&a, &b), (&c, &d))) in squares.iter_mut().zip(&mut largest).zip(values)
            {
                let square = |value: f32| f64::from(value).powi(2);
                *squares += (square(a) + square(b)) + (square(c) + square(d));
                *largest = larger(*largest, larger(larger(a.abs(), b.abs()), larger(c.abs(), d.abs())));
            }
        }
        for (multiplier, (squares, largest)) in
            multipliers[..count].iter_mut().zip(squares.into_iter().zip(largest))
        {
            *multiplier = C::multiplier(Size { squares, largest });
        }
    }
    scales.iter_mut().zip(multipliers).for_each(|(scale, multiplier)| *scale = 1.0 / multiplier);

    let mut words = [0; MOST_LINES];
    for pair in 0..pairs {
        (2 * pair + AHEAD..2 * pair + AHEAD + 2).for_each(|later| prefetch(term(later)));
        let values = term(2 * pair).iter().zip(term(2 * pair + 1));
        for ((word, &multiplier), (&even, &odd)) in words.iter_mut().zip(&multipliers).zip(values) {
            *word = C::encode(even, multiplier) & 0xffff | C::encode(odd, multiplier) << 16;
        }
        put(pair, &words);
    }
}

/// Asks for values that will soon be read, where the processor could not foresee that.
#[inline(always)]
pub fn prefetch<T>(values: &[T]) {
    for line in 0..size_of_val(values).div_ceil(64) {
        let address = values.as_ptr().cast::<i8>().wrapping_add(64 * line);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(address);
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: it is a hint, which cannot fault.
        unsafe {
            std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
        }
    }
}

/// Words are made and transposed this many lines or pairs at a time.
const GROUP: usize = 16;

impl Kernel {
    /// The words of a run of this many terms.
    pub(super) fn pairs(&self, terms: usize) -> usize {
        terms.div_ceil(2).next_multiple_of(self.step)
    }

    /// Packs one run of the first factor: row after row, [`ROW_STRIDE`] apart. A row is its words times its scale.
    pub(super) fn pack_rows(&self, a: MatRef<f32>, words: &mut [u32], scales: &mut [f32]) {
        let pairs = self.pairs(a.ncols());
        match self.encoding {
            Encoding::Int16 => pack_rows::<Int16>(a, pairs, words, scales),
            Encoding::Bf16 => pack_rows::<Bf16>(a, pairs, words, scales),
            Encoding::F16 => pack_rows::<F16>(a, pairs, words, scales),
        }
    }

    /// Packs one run of the second factor, as a panel for each `width` columns. What lies past the last
    /// column is stale, and its sums are never used.
    pub(super) fn pack_columns(&self, b: MatRef<f32>, words: &mut [u32], scales: &mut [f32]) {
        let pairs = self.pairs(b.nrows());
        match self.encoding {
            Encoding::Int16 => pack_columns::<Int16>(b.transpose(), pairs, self.width, words, scales),
            Encoding::Bf16 => pack_columns::<Bf16>(b.transpose(), pairs, self.width, words, scales),
            Encoding::F16 => pack_columns::<F16>(b.transpose(), pairs, self.width, words, scales),
        }
        (self.arrange)(&mut words[..pairs * b.ncols().next_multiple_of(self.width)]);
    }
}

fn strided(words: &[u32], rows: usize, columns: usize, stride: usize) -> MatRef<'_, u32> {
    MatRef::from_row_major_slice(&words[..rows * stride], rows, stride).subcols(0, columns)
}

fn pack_rows<C: Code>(lines: MatRef<f32>, pairs: usize, words: &mut [u32], scales: &mut [f32]) {
    let count = lines.nrows();
    let scales = &mut scales[..count];
    vectorized(
        #[inline(always)]
        || {
            if lines.col_stride() == 1 {
                for (index, scales) in scales.chunks_mut(GROUP).enumerate() {
                    let first = index * GROUP;
                    encode_along::<C>(lines, first, pairs, &mut words[first * ROW_STRIDE..], scales);
                }
                return;
            }
            let mut rows =
                MatMut::from_row_major_slice_mut(&mut words[..count * ROW_STRIDE], count, ROW_STRIDE);
            let mut group = [0; GROUP * MOST_LINES];
            encode_across::<C>(
                lines,
                pairs,
                scales,
                #[inline(always)]
                |pair, own| {
                    let held = pair % GROUP + 1;
                    group[(held - 1) * MOST_LINES..][..count].copy_from_slice(&own[..count]);
                    if held == GROUP || pair + 1 == pairs {
                        let place = rows.as_mut().subcols_mut(pair + 1 - held, held);
                        transpose_into(place, strided(&group, held, count, MOST_LINES));
                    }
                },
            );
        },
    );
}

fn pack_columns<C: Code>(
    lines: MatRef<f32>,
    pairs: usize,
    width: usize,
    words: &mut [u32],
    scales: &mut [f32],
) {
    let count = lines.nrows();
    let scales = &mut scales[..count];
    let panel_words = pairs * width;
    // Where each group of columns starts. A kernel's width is a whole number of groups.
    let starts: [usize; MOST_LINES / GROUP] =
        std::array::from_fn(|group| group * GROUP / width * panel_words + group * GROUP % width);
    vectorized(
        #[inline(always)]
        || {
            if lines.col_stride() != 1 {
                return encode_across::<C>(
                    lines,
                    pairs,
                    scales,
                    #[inline(always)]
                    |pair, own| {
                        for (start, own) in
                            starts[..count.div_ceil(GROUP)].iter().zip(own.as_chunks::<GROUP>().0)
                        {
                            words[start + pair * width..][..GROUP].copy_from_slice(own);
                        }
                    },
                );
            }
            let mut group = [0; GROUP * ROW_STRIDE];
            for (index, scales) in scales.chunks_mut(GROUP).enumerate() {
                let (first, held) = (index * GROUP, scales.len());
                encode_along::<C>(lines, first, pairs, &mut group, scales);
                let panel = &mut words[first / width * panel_words..][..panel_words];
                let place =
                    MatMut::from_row_major_slice_mut(panel, pairs, width).subcols_mut(first % width, held);
                transpose_into(place, strided(&group, held, pairs, ROW_STRIDE));
            }
        },
    );
}
