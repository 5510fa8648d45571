@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read_write> counts: array<atomic<u32>>;

// Arguments: the number of bins, the low end, and bins per unit.
fn element(row: u32, column: u32) {
    let value = x[aligned(1, row, column)];
    let bins = argument(0);
    var slot = bins + u32(magnitude(value) == INFINITY);
    if magnitude(value) < INFINITY {
        let position = (value - bitcast<f32>(argument(1))) * bitcast<f32>(argument(2));
        slot = u32(clamp(position, 0.0, f32(bins - 1)));
    }
    atomicAdd(&counts[slot], 1u);
}
