// The gradients of v and β, from that of the update U = β R.

@group(0) @binding(1) var<storage, read> beta: array<f32>;
@group(0) @binding(2) var<storage, read_write> dv: array<f32>;
@group(0) @binding(3) var<storage, read_write> d_beta: array<f32>;
@group(0) @binding(4) var<storage, read> residuals: array<f32>;
@group(0) @binding(5) var<storage, read> d_updates: array<f32>;

fn element(token: u32, head: u32) {
    let strength = beta[gate_at(1, token, head)];
    let from_scratch = scratch_at(token, head, value_dim());
    let to_values = value_at(2, token, head);
    var sum = 0.0;
    for (var d = 0u; d < value_dim(); d++) {
        dv[to_values + d] = strength * d_updates[from_scratch + d];
        sum += d_updates[from_scratch + d] * residuals[from_scratch + d];
    }
    d_beta[gate_at(3, token, head)] = sum;
}
