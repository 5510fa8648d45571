@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> columns: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// The argument is the width of x.
fn element(row: u32, column: u32) {
    let picked = min(u32(columns[aligned(2, row, column)]), argument(0) - 1);
    output[aligned(3, row, column)] = x[windowed(1, row * argument(0) + picked)];
}
