@group(0) @binding(1) var<storage, read_write> output: array<f32>;

// The same hash as on the CPU.
fn scramble(word: u32) -> u32 {
    let once = (word ^ (word >> 16)) * 0x7feb352du;
    let twice = (once ^ (once >> 15)) * 0x846ca68bu;
    return twice ^ (twice >> 16);
}

// The argument is the seed.
fn element(row: u32, column: u32) {
    let bits = scramble(scramble(row * launch.columns + column) ^ scramble(~argument(0)));
    output[aligned(1, row, column)] = (f32(bits >> 9) + 0.5) / 8388608.0;
}
