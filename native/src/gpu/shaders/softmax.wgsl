@group(0) @binding(1) var<storage, read_write> scores: array<f32>;
@group(0) @binding(2) var<storage, read> sinks: array<f32>;

// In place. The arguments are the length of a row, and how many sinks the rows take in turn.
fn group_at(row: u32, column: u32, lane: u32) {
    let first = windowed(1, row * argument(0));
    let end = first + argument(0);
    var sink = -1e30;
    if (argument(1) > 0) {
        sink = sinks[windowed(2, row % argument(1))];
    }
    var own = sink;
    for (var i = first + lane; i < end; i += WORKGROUP) {
        own = max(own, scores[i]);
    }
    let largest = across_lanes(lane, own, false);
    own = 0.0;
    for (var i = first + lane; i < end; i += WORKGROUP) {
        own += exp(scores[i] - largest);
    }
    let sum = across_lanes(lane, own, true) + select(0.0, exp(sink - largest), argument(1) > 0);
    for (var i = first + lane; i < end; i += WORKGROUP) {
        scores[i] = exp(scores[i] - largest) / sum;
    }
}
