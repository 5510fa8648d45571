@group(0) @binding(1) var<storage, read> weights: array<f32>;
@group(0) @binding(2) var<storage, read> x: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

fn element(key: u32, column: u32) {
    let first_head = column / head_dim() * group();
    let within = column % head_dim();
    var sum = 0.0;
    for (var query = 0u; query < queries(); query++) {
        for (var head = first_head; head < first_head + group(); head++) {
            sum += weights[(query * heads() + head) * keys() + key] * x[query_head(2, query, head) + within];
        }
    }
    output[key_head(3, key, first_head) + within] += sum;
}
