//! What a search finds for a block must not depend on its lane, since processors have different numbers of them.

use super::{
    Blocks,
    compensation::Compensation,
    ladder::Ladder,
    search::{Candidate, Move, Search, Trials},
};
use crate::{
    cpu::Cpu,
    ops::{Device, rank},
    tensor::{Shape, Tensor},
};

fn uniform(rows: usize, columns: usize, seed: u32) -> Tensor {
    Cpu.uniform(Shape::new(rows, columns), seed).unwrap()
}

/// One for each way of rounding: even steps, a few uneven ones, and many.
fn each_ladder(check: impl Fn(Ladder, &[f32])) {
    let cubes = |count: i16| (0..count).map(|i| (2.0 * f32::from(i) / f32::from(count)).powi(3)).collect();
    for levels in [(0..8_i16).map(f32::from).collect::<Vec<_>>(), cubes(16), cubes(100)] {
        let boundaries: Vec<_> = levels.windows(2).map(|pair| rank(pair[0].midpoint(pair[1]))).collect();
        check(Ladder::new(&boundaries, &levels), &levels);
    }
}

const LENGTH: usize = 16;
/// More than two batches of the widest processor, and a ragged last one.
const BLOCKS: usize = 75;

#[test]
fn a_search_takes_the_best_candidate_and_fits_each_block_as_it_would_alone() {
    let x = uniform(BLOCKS, LENGTH, 1);
    let importance = &uniform(1, LENGTH, 2);
    let numbers = uniform(4, BLOCKS, 3);
    let small: Vec<f32> = numbers.values().iter().map(|value| 0.05 + value / 8.0).collect();
    let moves = &[0.9, 1.1].map(|scale_ratio| Move { scale_ratio, offset_ratio: 1.0, shift: 0.2 });
    each_ladder(|ladder, levels| {
        for has_offsets in [false, true] {
            let candidates = |first: usize| {
                let own = |row: usize| &small[row * BLOCKS + first..(row + 1) * BLOCKS];
                [0, 2].map(|row| Candidate { scales: own(row), offsets: has_offsets.then(|| own(row + 1)) })
            };
            let search = |x: &Tensor, trials: Trials| {
                let blocks = Blocks { x, importance, length: LENGTH };
                Search { blocks, emphasis_floor: None, ladder: &ladder, trials }.run()
            };
            let [scales, offsets] = search(&x, Trials::Exact(&candidates(0)));
            let refitted = search(&x, Trials::Refitted { origin: candidates(0)[0], moves });
            for (block, weights) in x.values().chunks(LENGTH).enumerate() {
                let loss = |scale: f32, offset: f32| -> f32 {
                    let error =
                        |weight: f32| levels.iter().map(move |q| (weight - scale * q - offset).powi(2));
                    let least = weights.iter().map(|&weight| error(weight).fold(f32::INFINITY, f32::min));
                    least.zip(importance.values()).map(|(error, importance)| error * importance).sum()
                };
                let own = candidates(block);
                let [first, second] =
                    own.map(|own| loss(own.scales[0], own.offsets.map_or(0.0, |all| all[0])));
                assert_eq!(loss(scales[block], offsets[block]), first.min(second));

                let alone = Tensor::from_values(Shape::new(1, LENGTH), weights.to_vec());
                let alone = search(&alone, Trials::Refitted { origin: own[0], moves });
                assert_eq!(alone.concat(), refitted.each_ref().map(|all| all[block]));
            }
        }
    });
}

#[test]
fn gptq_rounds_each_row_as_it_would_alone() {
    const WIDTH: usize = 40;
    const ROWS: usize = 75;
    let mut factor = uniform(WIDTH, WIDTH, 4);
    factor.values_mut().iter_mut().step_by(WIDTH + 1).for_each(|pivot| *pivot += 2.0);
    let targets = uniform(WIDTH, ROWS, 5);
    let of_row = |all: &[f32], row: usize| all[row..].iter().step_by(ROWS).copied().collect::<Vec<_>>();
    let scales = [0.14; WIDTH * ROWS];
    each_ladder(|ladder, _| {
        let mut rounding = Compensation { targets: &targets, factor: &factor, ladder };
        let together = rounding.round(&scales, None, None);
        let rows =
            (0..ROWS).map(|row| Tensor::from_values(Shape::new(WIDTH, 1), of_row(targets.values(), row)));
        let rows: Vec<_> = rows.collect();
        for (row, alone) in rows.iter().enumerate() {
            rounding.targets = alone;
            assert_eq!(rounding.round(&scales, None, None), together.each_ref().map(|all| of_row(all, row)));
        }
    });
}
