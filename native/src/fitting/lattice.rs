//! Rounds groups of weights to the points of a lattice, as GGUF's IQ1 to IQ3 types store them.
//!
//! Under a scale s, a point p costs Σ w (x - s p)², which is s² Σ w p² - 2 s Σ w x p and a constant. So two sums for
//! each point serve every scale, and every point is tried: the result is the best there is for the scales on offer.

use std::array::from_fn;

/// Weights that are rounded together, and whose signs are stored together.
pub const GROUP: usize = 8;
/// Points go through the loops this many at a time.
pub const BUNDLE: usize = 16;

type Bundle = [f32; BUNDLE];
type Group = [f32; GROUP];

#[derive(Clone, Copy, PartialEq)]
pub enum Signs {
    /// The points have their own.
    Fixed,
    Free,
    /// A group has an even count of minuses.
    Even,
}

pub struct Lattice {
    /// A block takes all its points from one set. Each is [bundles, dimensions].
    sets: Vec<Vec<Bundle>>,
    /// Of a point. A group is one point or two.
    dimensions: usize,
    signs: Signs,
}

/// A block's scale, and the set that its points are from.
#[derive(Clone, Copy)]
pub struct Choice {
    pub scale: f32,
    set: usize,
}

/// For the weights of one point: its two sums, and the second again with the cheapest of its signs turned.
#[derive(Default)]
struct Sums {
    squares: Vec<Bundle>,
    dots: Vec<Bundle>,
    turned: Vec<Bundle>,
}

#[derive(Default)]
pub struct Scratch {
    parts: [Sums; 2],
    losses: Vec<f32>,
}

#[inline(always)]
fn lesser(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

impl Sums {
    #[inline(always)]
    fn costs(&self, scale: f32, is_turned: bool) -> impl Iterator<Item = Bundle> {
        let dots = if is_turned { &self.turned } else { &self.dots };
        (self.squares.iter().zip(dots)).map(
            #[inline(always)]
            move |(squares, dots)| from_fn(|i| scale * scale * squares[i] - 2.0 * scale * dots[i]),
        )
    }

    #[inline(always)]
    fn least(&self, scale: f32, is_turned: bool) -> f32 {
        let mut least = [f32::INFINITY; BUNDLE];
        for costs in self.costs(scale, is_turned) {
            least = from_fn(|i| lesser(costs[i], least[i]));
        }
        least.into_iter().fold(f32::INFINITY, lesser)
    }

    /// The first point that costs least.
    #[inline(always)]
    fn best(&self, scale: f32, is_turned: bool) -> usize {
        let least = self.least(scale, is_turned);
        for (bundle, costs) in self.costs(scale, is_turned).enumerate() {
            if costs.iter().fold(false, |found, &cost| found | (cost == least)) {
                return bundle * BUNDLE + costs.iter().take_while(|&&cost| cost != least).count();
            }
        }
        // Weights that are not finite have no nearest point. The caller finds them by the error.
        0
    }
}

impl Lattice {
    /// `points` is [sets, points, dimensions], with a whole number of bundles in each set.
    pub fn new(points: &[f32], sets: usize, dimensions: usize, signs: Signs) -> Self {
        let bundled = |set: &[f32]| {
            (set.chunks(BUNDLE * dimensions))
                .flat_map(|bundle| (0..dimensions).map(move |j| from_fn(|i| bundle[i * dimensions + j])))
                .collect()
        };
        Self { sets: points.chunks(points.len() / sets).map(bundled).collect(), dimensions, signs }
    }

    /// Of `scales`, the one under which a block has the least weighted squared error; of equals, the first.
    #[inline(always)]
    pub fn choose(&self, x: &[f32], weights: &[f32], scales: &[f32], scratch: &mut Scratch) -> Choice {
        let mut best = (f32::INFINITY, Choice { scale: scales[0], set: 0 });
        if scales.len() == 1 && self.sets.len() == 1 {
            return best.1;
        }
        for set in 0..self.sets.len() {
            scratch.losses.clear();
            scratch.losses.resize(scales.len(), 0.0);
            for (x, weights) in x.as_chunks().0.iter().zip(weights.as_chunks().0) {
                let is_odd = self.sum(set, x, weights, &mut scratch.parts);
                for (loss, &scale) in scratch.losses.iter_mut().zip(scales) {
                    *loss += self.cheapest(&scratch.parts, scale, is_odd).0;
                }
            }
            for (&loss, &scale) in scratch.losses.iter().zip(scales) {
                if loss < best.0 {
                    best = (loss, Choice { scale, set });
                }
            }
        }
        best.1
    }

    /// The levels of a group, before the scale.
    #[inline(always)]
    pub fn round(&self, x: &Group, weights: &Group, choice: Choice, scratch: &mut Scratch) -> Group {
        let is_odd = self.sum(choice.set, x, weights, &mut scratch.parts);
        let turned_part = if is_odd { self.cheapest(&scratch.parts, choice.scale, true).1 } else { None };
        let mut levels = [0.0; GROUP];
        for (part, sums) in scratch.parts.iter().enumerate().take(GROUP / self.dimensions) {
            let point = sums.best(choice.scale, turned_part == Some(part));
            let bundles = &self.sets[choice.set][point / BUNDLE * self.dimensions..];
            let places = part * self.dimensions..(part + 1) * self.dimensions;
            for (j, bundle) in places.clone().zip(bundles) {
                let is_negative = self.signs != Signs::Fixed && x[j] < 0.0;
                levels[j] = if is_negative { -bundle[point % BUNDLE] } else { bundle[point % BUNDLE] };
            }
            let stake = |j: usize| (weights[j] * x[j] * levels[j]).abs();
            let cheapest = places.min_by(|&a, &b| stake(a).total_cmp(&stake(b)));
            if let Some(j) = cheapest.filter(|_| turned_part == Some(part)) {
                levels[j] = -levels[j];
            }
        }
        levels
    }

    /// Fills the sums of a group's points, and says whether one of its signs must be turned.
    #[inline(always)]
    fn sum(&self, set: usize, x: &Group, weights: &Group, parts: &mut [Sums; 2]) -> bool {
        let is_odd = self.signs == Signs::Even && x.iter().filter(|&&x| x < 0.0).count() % 2 == 1;
        let pulls: Group =
            from_fn(|j| weights[j] * if self.signs == Signs::Fixed { x[j] } else { x[j].abs() });
        let [first, second] = parts;
        let points = &self.sets[set];
        if self.dimensions == GROUP {
            sum_part(points, weights, &pulls, is_odd, first);
        } else {
            let (weights, pulls) = (weights.as_chunks::<4>().0, pulls.as_chunks::<4>().0);
            sum_part(points, &weights[0], &pulls[0], is_odd, first);
            sum_part(points, &weights[1], &pulls[1], is_odd, second);
        }
        is_odd
    }

    /// The least cost of a group, and which of its points then has a sign turned.
    #[inline(always)]
    fn cheapest(&self, [first, second]: &[Sums; 2], scale: f32, is_odd: bool) -> (f32, Option<usize>) {
        if self.dimensions == GROUP {
            return (first.least(scale, is_odd), is_odd.then_some(0));
        }
        let in_first = first.least(scale, is_odd) + second.least(scale, false);
        if !is_odd {
            return (in_first, None);
        }
        let in_second = first.least(scale, false) + second.least(scale, true);
        if in_second < in_first { (in_second, Some(1)) } else { (in_first, Some(0)) }
    }
}

#[inline(always)]
fn sum_part<const N: usize>(
    points: &[Bundle],
    weights: &[f32; N],
    pulls: &[f32; N],
    turns: bool,
    sums: &mut Sums,
) {
    let bundles = points.as_chunks::<N>().0;
    for own in [&mut sums.squares, &mut sums.dots, &mut sums.turned] {
        own.resize(bundles.len(), [0.0; BUNDLE]);
    }
    for (index, bundle) in bundles.iter().enumerate() {
        let mut squares = [0.0; BUNDLE];
        let mut dots = [0.0; BUNDLE];
        for j in 0..N {
            squares = from_fn(|i| squares[i] + weights[j] * bundle[j][i] * bundle[j][i]);
            dots = from_fn(|i| dots[i] + pulls[j] * bundle[j][i]);
        }
        sums.squares[index] = squares;
        sums.dots[index] = dots;
        if turns {
            let mut least = [f32::INFINITY; BUNDLE];
            for j in 0..N {
                least = from_fn(|i| lesser(pulls[j] * bundle[j][i], least[i]));
            }
            sums.turned[index] = from_fn(|i| dots[i] - 2.0 * least[i]);
        }
    }
}
