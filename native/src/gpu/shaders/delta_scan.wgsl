// The recurrence over a span, for a few columns of one head's state.
//
//   Forwards:   S *= decay;  r = v - Sᵀ k;  S += k (β r)ᵀ;  o = Sᵀ q
//   Backwards:  dS += q doᵀ;  du = dSᵀ k;  dS -= k (β du)ᵀ;  dS *= decay

@group(0) @binding(1) var<storage, read> q: array<f32>;
@group(0) @binding(2) var<storage, read> k: array<f32>;
// v forwards, and the gradient of the output backwards.
@group(0) @binding(3) var<storage, read> like_v: array<f32>;
@group(0) @binding(4) var<storage, read> log_decay: array<f32>;
@group(0) @binding(5) var<storage, read> beta: array<f32>;
@group(0) @binding(6) var<storage, read_write> carried: array<f32>;
@group(0) @binding(7) var<storage, read_write> boundaries: array<f32>;
@group(0) @binding(8) var<storage, read_write> output: array<f32>;

const COLUMNS = 8u;
const MOST_KEY_DIM = 256u;
// This many lanes share a column, and take its rows in turn.
const SHARERS = WORKGROUP / COLUMNS;

// These follow `Scan`.
const OUTPUTS = 0u;
const UPDATE_GRADIENTS = 2u;

// A lane touches only its own entries, so they need no barrier.
var<workgroup> state: array<f32, MOST_KEY_DIM * COLUMNS>;
var<workgroup> shares: array<vec3f, WORKGROUP>;

// The sum over the lanes that share this lane's column.
fn down_column(lane: u32, share: vec3f) -> vec3f {
    workgroupBarrier();
    shares[lane] = share;
    workgroupBarrier();
    var sum = vec3f();
    for (var other = lane % COLUMNS; other < WORKGROUP; other += COLUMNS) {
        sum += shares[other];
    }
    return sum;
}

fn group_at(head: u32, tile: u32, lane: u32) {
    let is_backward = argument(7) == UPDATE_GRADIENTS;
    let within = lane % COLUMNS;
    let first_row = lane / COLUMNS;
    let column = min(tile * COLUMNS + within, value_dim() - 1);
    // Lanes past the last column have no rows. They stay, because every lane must meet each barrier.
    let has_column = tile * COLUMNS + within < value_dim();
    let rows = select(0, key_dim(), has_column);

    for (var row = first_row; row < rows; row += SHARERS) {
        state[row * COLUMNS + within] = carried[boundary_at(0, head, row) + column];
    }
    for (var step = 0u; step < tokens(); step++) {
        let token = select(step, tokens() - 1 - step, is_backward);
        let enters_chunk = token == select(chunk_start(token), chunk_end(token) - 1, is_backward);
        if enters_chunk && argument(7) != OUTPUTS {
            for (var row = first_row; row < rows; row += SHARERS) {
                boundaries[boundary_at(token, head, row) + column] = state[row * COLUMNS + within];
            }
        }

        // Sᵀ k, Sᵀ q and k·q, of the state before this token, give all that the token needs.
        let from_q = key_at(1, token, head);
        let from_k = key_at(2, token, head);
        var share = vec3f();
        for (var row = first_row; row < rows; row += SHARERS) {
            let entry = state[row * COLUMNS + within];
            let key = k[from_k + row];
            let query = q[from_q + row];
            share += vec3(entry * key, entry * query, key * query);
        }
        let dots = down_column(lane, share);

        let decay = exp(log_decay[gate_at(4, token, head)]);
        let strength = beta[gate_at(5, token, head)];
        let value = like_v[value_at(3, token, head) + column];
        var result: f32;
        if is_backward {
            result = dots.x + dots.z * value;
            for (var row = first_row; row < rows; row += SHARERS) {
                let change = q[from_q + row] * value - k[from_k + row] * (strength * result);
                state[row * COLUMNS + within] = decay * (state[row * COLUMNS + within] + change);
            }
        } else {
            result = value - decay * dots.x;
            for (var row = first_row; row < rows; row += SHARERS) {
                let change = k[from_k + row] * (strength * result);
                state[row * COLUMNS + within] = decay * state[row * COLUMNS + within] + change;
            }
        }

        if has_column && first_row == 0 {
            if argument(7) == OUTPUTS {
                output[value_at(8, token, head) + column] = decay * dots.y + dots.z * strength * result;
            } else {
                output[scratch_at(token, head, value_dim()) + column] = result;
            }
        }
    }
    for (var row = first_row; row < rows; row += SHARERS) {
        carried[boundary_at(0, head, row) + column] = state[row * COLUMNS + within];
    }
}
