@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> scales: array<f32>;
@group(0) @binding(3) var<storage, read> zeros: array<f32>;
// The n boundaries, then the n + 1 codes.
@group(0) @binding(4) var<storage, read> grid: array<i32>;
@group(0) @binding(5) var<storage, read_write> output: array<f32>;

// Argument 3 says whether there are zero points.
fn element(row: u32, column: u32) {
    let scale = scales[spread(2, row, column)];
    var scaled = x[aligned(1, row, column)];
    // A GPU's division may be inexact even by one, and unscaled rounding must keep its ties.
    if scale != 1.0 {
        scaled = select(scaled / scale, bitcast<f32>(bitcast<u32>(scaled) & ~MAGNITUDE), scale == 0.0);
    }
    if argument(3) == 1 {
        scaled += zeros[spread(3, row, column)];
    }

    let boundaries = arrayLength(&grid) / 2;
    var position = 0u;
    for (var candidates = boundaries + 1; candidates > 1; candidates -= candidates / 2) {
        position += select(0u, candidates / 2, rank(scaled) >= grid[position + candidates / 2 - 1]);
    }
    output[aligned(5, row, column)] = f32(grid[boundaries + position]);
}
