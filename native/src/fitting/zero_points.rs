//! The scale and real zero point of a uniform grid, from "NeUQI: Near-Optimal Uniform Quantization
//! Parameter Initialization". For a given scale, a sweep finds the best zero point exactly.

use rayon::prelude::*;

use super::{Blocks, Fit};
use crate::cpu::{rows, threads};

/// Scales are tried at `coarse` even shares of the widest, then around the best at shares of `fine`.
#[derive(Clone, Copy)]
pub struct Scan {
    pub levels: usize,
    pub coarse: usize,
    pub fine: usize,
}

pub fn fit(blocks: Blocks, widest: &[f32], scan: Scan) -> Vec<Fit> {
    threads::rouse();
    let fit_block = |block: &mut Block, (index, &widest): (usize, &f32)| {
        let (x, g) = blocks.get(index);
        block.weights.clear();
        block.weights.extend(x.iter().zip(g).map(|(&x, &g)| (f64::from(x), f64::from(g))));
        block.weights.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let mut fit = Fit::default();
        rows::vectorized(
            #[inline(always)]
            || fit = block.scan(widest.into(), scan),
        );
        fit
    };
    let fresh =
        || Block { top: (scan.levels - 1) as f64, weights: Vec::new(), steps: Vec::new(), codes: Vec::new() };
    widest.par_iter().enumerate().with_min_len(16).map_init(fresh, fit_block).collect()
}

struct Block {
    /// The highest code.
    top: f64,
    /// Each with its importance, from the largest down.
    weights: Vec<(f64, f64)>,
    /// Where in a unit of the zero point each weight changes its code, above its index.
    steps: Vec<u64>,
    codes: Vec<f64>,
}

impl Block {
    #[inline(always)]
    fn scan(&mut self, widest: f64, Scan { coarse, fine, .. }: Scan) -> Fit {
        let mut best = self.sweep(widest);
        for share in (1..coarse).rev() {
            let scale = widest * share as f64 / coarse as f64;
            let tried = self.sweep(scale);
            if tried.loss < best.loss {
                best = tried;
            } else if self.clipping(scale, 0.0).1 * scale * scale > f64::from(best.loss) {
                // Clipping alone costs more than the best, and smaller scales only clip more.
                break;
            }
        }
        let (centre, reach) = (f64::from(best.scale), (fine / (2 * coarse)) as isize);
        for step in (-reach..=reach).filter(|&step| step != 0) {
            let tried = self.sweep(centre + widest * step as f64 / fine as f64);
            if tried.loss < best.loss {
                best = tried;
            }
        }
        best
    }

    /// Minimizes the loss of the weights that lie more than `margin` outside the grid, which is convex.
    #[inline(always)]
    fn clipping(&self, scale: f64, margin: f64) -> (f64, f64) {
        let per_unit = scale.recip();
        let (mut a, mut b, mut c) = (0.0, 0.0, 0.0);
        for &(w, g) in &self.weights {
            (a, b, c) = (a + g, b + g * w * per_unit, c + g * (w * per_unit).powi(2));
        }
        // As the zero point rises, weights leave the bottom and then pass the top, the largest first.
        let (mut risen, mut passed, mut start) = (0, 0, f64::NEG_INFINITY);
        loop {
            let reaches = |index: usize, edge: f64| {
                self.weights.get(index).map_or(f64::INFINITY, |&(w, _)| edge - w * per_unit)
            };
            let (rises, passes) = (reaches(risen, -margin), reaches(passed, self.top + margin));
            let end = rises.min(passes);
            if end == f64::INFINITY || a * end + b >= 0.0 {
                let zero = if a > 0.0 { (-b / a).max(start).min(end) } else { end.min(start) };
                return (zero, (a * zero + 2.0 * b) * zero + c);
            }
            let (index, sign, edge) =
                if rises <= passes { (&mut risen, -1.0, 0.0) } else { (&mut passed, 1.0, self.top) };
            let (x, g) = (self.weights[*index].0 * per_unit - edge, sign * self.weights[*index].1);
            (a, b, c, start, *index) = (a + g, b + g * x, c + g * x * x, end, *index + 1);
        }
    }

    /// The best zero point lies within one of the best for clipping alone.
    #[inline(always)]
    fn sweep(&mut self, scale: f64) -> Fit {
        const UNIT: f64 = (1u64 << 32) as f64;
        let (per_unit, left) = (scale.recip(), self.clipping(scale, 0.5).0 - 1.0);
        let (mut a, mut b, mut c) = (0.0, 0.0, 0.0);
        self.steps.clear();
        self.codes.clear();
        for (index, &(w, g)) in self.weights.iter().enumerate() {
            let x = w * per_unit + left;
            let code = (x + 0.5).floor();
            let error = x - code.clamp(0.0, self.top);
            (a, b, c) = (a + g, b + g * error, c + g * error * error);
            self.codes.push(code);
            self.steps.push((((code + 0.5 - x) * (UNIT - 1.0)) as u64) << 32 | index as u64);
        }
        self.steps.sort_unstable();

        // Any set of codes has its least loss at -b / a, and rounding again there can only lower it.
        let per_weight = a.max(f64::MIN_POSITIVE).recip();
        let (mut least, mut best) = (c - b * b * per_weight, b);
        for lap in [0.0, 1.0] {
            for &step in &self.steps {
                let ((w, g), code) =
                    (self.weights[step as u32 as usize], self.codes[step as u32 as usize] + lap);
                let g = std::hint::select_unpredictable(code >= 0.0 && code < self.top, g, 0.0);
                (b, c) = (b - g, c + g * (1.0 - 2.0 * (w * per_unit + left - code)));
                let loss = c - b * b * per_weight;
                (least, best) = std::hint::select_unpredictable(loss < least, (loss, b), (least, best));
            }
        }
        let zero = left - best * per_weight;
        Fit {
            scale: scale as f32,
            offset: (-scale * zero) as f32,
            loss: (least.max(0.0) * scale * scale) as f32,
        }
    }
}
