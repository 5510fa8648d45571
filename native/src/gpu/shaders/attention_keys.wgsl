@group(0) @binding(1) var<storage, read> weights: array<f32>;
@group(0) @binding(2) var<storage, read> x: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

fn element(query: u32, column: u32) {
    let head = column / head_dim();
    let within = column % head_dim();
    var sum = 0.0;
    for (var key = 0u; key < keys(); key++) {
        sum += weights[(query * heads() + head) * keys() + key] * x[key_head(2, key, head) + within];
    }
    output[query_head(3, query, head) + within] = sum;
}
