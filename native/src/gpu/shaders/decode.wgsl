@group(0) @binding(1) var<storage, read> codes: array<f32>;
@group(0) @binding(2) var<storage, read> scales: array<f32>;
@group(0) @binding(3) var<storage, read> zeros: array<f32>;
@group(0) @binding(4) var<storage, read> table: array<f32>;
@group(0) @binding(5) var<storage, read_write> output: array<f32>;

// Argument 3 says whether there are zero points.
fn element(row: u32, column: u32) {
    let code = u32(codes[aligned(1, row, column)]);
    var value = table[min(code, arrayLength(&table) - 1)];
    if argument(3) == 1 {
        value -= zeros[spread(3, row, column)];
    }
    // Multiplying by one could flush a subnormal entry of the table.
    let scale = scales[spread(2, row, column)];
    output[aligned(5, row, column)] = select(value * scale, value, scale == 1.0);
}
