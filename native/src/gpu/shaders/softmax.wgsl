@group(0) @binding(1) var<storage, read_write> scores: array<f32>;

// In place. The argument is the length of a row.
fn group_at(row: u32, column: u32, lane: u32) {
    let first = windowed(1, row * argument(0));
    let end = first + argument(0);
    var own = -1e30;
    for (var i = first + lane; i < end; i += WORKGROUP) {
        own = max(own, scores[i]);
    }
    let largest = across_lanes(lane, own, false);
    own = 0.0;
    for (var i = first + lane; i < end; i += WORKGROUP) {
        own += exp(scores[i] - largest);
    }
    let sum = across_lanes(lane, own, true);
    for (var i = first + lane; i < end; i += WORKGROUP) {
        scores[i] = exp(scores[i] - largest) / sum;
    }
}
