@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read_write> output: array<f32>;

// These follow `Reducer`.
const MIN = 0u;
const MAX = 1u;
const EXTREME = 2u;
const NORM = 3u;
const SUM = 5u;
const LOG_SUM_EXP = 6u;

fn outranks(value: f32, best: f32) -> bool {
    switch argument(5) {
        case MIN: { return rank(value) < rank(best); }
        case MAX, LOG_SUM_EXP: { return rank(value) > rank(best); }
        case EXTREME, NORM: { return magnitude(value) > magnitude(best); }
        default: { return false; }
    }
}

// Dividing by the largest value first keeps the squares inside f32.
fn norm(first: u32, stride: u32, count: u32, largest: f32) -> f32 {
    let unit = bitcast<f32>(magnitude(largest));
    if unit == 0.0 || magnitude(largest) >= INFINITY {
        return unit;
    }
    var sum = 0.0;
    for (var i = 0u; i < count; i++) {
        let share = x[first + i * stride] / unit;
        sum += share * share;
    }
    return sqrt(sum) * unit;
}

// Arguments: the axis, the shape of x, the length of a block and of a run, and the reducer.
fn element(row: u32, column: u32) {
    let down = argument(0) == 1;
    let width = argument(2);
    let block = argument(3);
    let run = argument(4);

    let runs = (block + run - 1) / run;
    let index = select(column, row, down);
    let start = index / runs * block + index % runs * run;
    let block_end = min((index / runs + 1) * block, select(width, argument(1), down));
    let count = min(run, block_end - start);
    let first = windowed(1, select(row * width + start, start * width + column, down));
    let stride = select(1u, width, down);

    var best = x[first];
    for (var i = 1u; i < count; i++) {
        let value = x[first + i * stride];
        best = select(best, value, outranks(value, best));
    }
    switch argument(5) {
        case NORM: { best = norm(first, stride, count, best); }
        case SUM, LOG_SUM_EXP: {
            var sum = 0.0;
            for (var i = 0u; i < count; i++) {
                let value = x[first + i * stride];
                sum += select(exp(value - best), value, argument(5) == SUM);
            }
            best = select(best + log(sum), sum, argument(5) == SUM);
        }
        default: {}
    }
    output[aligned(2, row, column)] = best;
}
