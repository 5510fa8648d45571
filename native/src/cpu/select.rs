//! Choosing rows and columns by index.

use super::rows::{self, row_of};
use crate::{
    ops::{RowLists, rank},
    tensor::{Shape, Tensor},
};

pub fn collect_rows(x: &Tensor, lists: RowLists) -> Tensor {
    let shape = Shape::new(lists.starts.len() - 1, x.shape.columns);
    let values = rows::build(
        shape,
        shape.columns,
        #[inline(always)]
        |(): &mut (), row, output: &mut [f32]| {
            output.fill(0.0);
            for &source in &lists.rows[lists.starts[row] as usize..lists.starts[row + 1] as usize] {
                let source = row_of(x.values(), x.shape, source as usize);
                output.iter_mut().zip(source).for_each(|(output, value)| *output += value);
            }
        },
    );
    Tensor::from_values(shape, values)
}

pub fn pick(x: &Tensor, columns: &Tensor) -> Tensor {
    let values = rows::build(columns.shape, columns.shape.columns, |(): &mut (), row, output| {
        let source = row_of(x.values(), x.shape, row);
        for (output, &column) in output.iter_mut().zip(row_of(columns.values(), columns.shape, row)) {
            *output = source[(column as usize).min(source.len() - 1)];
        }
    });
    Tensor::from_values(columns.shape, values)
}

pub fn top(x: &Tensor, count: usize) -> Tensor {
    /// Most runs hold nothing above the floor, and one vectorized pass shows it.
    const RUN: usize = 64;

    let shape = Shape::new(x.shape.rows, count);
    let columns = rows::build(
        shape,
        x.shape.columns,
        #[inline(always)]
        |best: &mut Vec<(i32, usize)>, row, output| {
            best.clear();
            let floor = |best: &[(i32, usize)]| best.get(count - 1).map(|&(ranked, _)| ranked);
            for (index, run) in row_of(x.values(), x.shape, row).chunks(RUN).enumerate() {
                if floor(best) >= Some(run.iter().fold(i32::MIN, |most, &value| most.max(rank(value)))) {
                    continue;
                }
                for (offset, ranked) in run.iter().map(|&value| rank(value)).enumerate() {
                    if Some(ranked) > floor(best) {
                        best.truncate(count - 1);
                        best.insert(
                            best.partition_point(|&(other, _)| other >= ranked),
                            (ranked, index * RUN + offset),
                        );
                    }
                }
            }
            output.iter_mut().zip(&*best).for_each(|(output, &(_, column))| *output = column as f32);
        },
    );
    Tensor::from_values(shape, columns)
}
