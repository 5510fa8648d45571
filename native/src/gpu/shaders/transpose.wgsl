@group(0) @binding(1) var<storage, read> x: array<u32>;
@group(0) @binding(2) var<storage, read_write> output: array<u32>;

// Arguments: the first row of x to take, and the width of x.
fn element(row: u32, column: u32) {
    output[aligned(2, row, column)] = x[windowed(1, (argument(0) + column) * argument(1) + row)];
}
