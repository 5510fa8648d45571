//! k-means on a line, where every cluster is a run of the sorted values.

use std::ops::Range;

use rayon::slice::ParallelSliceMut;

/// Lloyd's iteration ends once less than this share of the values changes cluster.
const SETTLED: f64 = 1e-4;

pub struct Line {
    /// Distinct and ascending.
    values: Vec<f32>,
    /// Of the weights, and of the values and their squares under them, before each index.
    sums: Vec<[f64; 3]>,
}

impl Line {
    /// A value of no weight is left out.
    pub fn new(values: &[f32], weights: &[f32]) -> Self {
        let pairs = values.iter().copied().zip(weights.iter().copied());
        let mut points: Vec<_> = pairs.filter(|&(_, weight)| weight > 0.0).collect();
        points.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut line = Self { values: Vec::new(), sums: vec![[0.0; 3]] };
        for equals in points.chunk_by(|a, b| a.0 == b.0) {
            let (x, weight) =
                (f64::from(equals[0].0), equals.iter().map(|&(_, own)| f64::from(own)).sum::<f64>());
            let [total, first, second] = line.sums[line.values.len()];
            line.values.push(equals[0].0);
            line.sums.push([total + weight, first + weight * x, second + weight * x * x]);
        }
        line
    }

    #[inline(always)]
    fn within(&self, run: Range<usize>) -> [f64; 3] {
        std::array::from_fn(|power| self.sums[run.end][power] - self.sums[run.start][power])
    }

    fn mean(&self, run: Range<usize>) -> Option<f32> {
        let [total, first, _] = self.within(run);
        (total > 0.0).then(|| (first / total) as f32)
    }

    #[inline(always)]
    fn error(&self, run: Range<usize>) -> f64 {
        let [total, first, second] = self.within(run);
        second - first * first / total.max(f64::MIN_POSITIVE)
    }

    /// The centres of least squared error, ascending. With too few values, the last is repeated.
    pub fn exact(&self, count: usize) -> Vec<f32> {
        let length = self.values.len();
        if length <= count {
            let spare = self.values.last().copied().unwrap_or(0.0);
            return (0..count).map(|index| self.values.get(index).copied().unwrap_or(spare)).collect();
        }
        // For the values before each index: the least error, and where the last cluster starts.
        let mut tables = vec![(0..=length).map(|end| (self.error(0..end), 0)).collect::<Vec<_>>()];
        for clusters in 2..=count {
            let mut table = vec![(f64::INFINITY, 0); length + 1];
            let first_end = if clusters == count { length } else { clusters };
            self.extend(&tables[clusters - 2], &mut table, first_end..length + 1, clusters - 1..length);
            tables.push(table);
        }
        let (mut centres, mut end) = (vec![0.0; count], length);
        for (centre, table) in centres.iter_mut().zip(&tables).rev() {
            *centre = self.mean(table[end].1..end).unwrap_or(self.values[end - 1]);
            end = table[end].1;
        }
        centres
    }

    /// The best start never moves left as the end moves right, so each answer halves the search.
    fn extend(
        &self,
        fewer: &[(f64, usize)],
        table: &mut [(f64, usize)],
        ends: Range<usize>,
        starts: Range<usize>,
    ) {
        if ends.is_empty() {
            return;
        }
        let (end, mut best) = (ends.start.midpoint(ends.end), (f64::INFINITY, starts.start));
        for (start, before) in fewer.iter().enumerate().take(starts.end.min(end)).skip(starts.start) {
            let error = before.0 + self.error(start..end);
            best = std::hint::select_unpredictable(error < best.0, (error, start), best);
        }
        table[end] = best;
        self.extend(fewer, table, ends.start..end, starts.start..best.1 + 1);
        self.extend(fewer, table, end + 1..ends.end, best.1..starts.end);
    }

    /// Moves ascending centres to the means of their members. One that has none stays.
    pub fn lloyd(&self, centres: &mut [f32], steps: usize) {
        let mut ends = vec![0; centres.len()];
        for _ in 0..steps {
            let (mut start, mut moved) = (0, 0);
            for index in 0..centres.len() {
                let boundary =
                    centres.get(index + 1).map_or(f32::INFINITY, |&next| centres[index].midpoint(next));
                let end = self.values.partition_point(|&value| value < boundary).max(start);
                centres[index] = self.mean(start..end).unwrap_or(centres[index]);
                moved += end.abs_diff(ends[index]);
                (ends[index], start) = (end, end);
            }
            if (moved as f64) < SETTLED * self.values.len() as f64 {
                return;
            }
        }
    }
}
