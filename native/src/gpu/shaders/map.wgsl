@group(0) @binding(1) var<storage, read> input: array<f32>;
@group(0) @binding(2) var<storage, read> factor: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

const GELU_SCALE = 1.5957691;
const GELU_CUBIC = 0.044715;

fn sigmoid(x: f32) -> f32 {
    return 1.0 / (1.0 + exp(min(-x, 80.0)));
}

// The same series as on the CPU.
fn softplus(x: f32) -> f32 {
    let y = exp(-min(abs(x), 100.0));
    let s = y / (2.0 + y);
    let t = s * s;
    let series = 1.0 + t * (1.0 / 3 + t * (1.0 / 5 + t * (1.0 / 7 + t * (1.0 / 9 + t * (1.0 / 11 + t / 13)))));
    return max(x, 0.0) + 2.0 * s * series;
}

// `min` and `max` may drop a NaN.
fn unless_nan(x: f32, result: f32) -> f32 {
    return select(result, x, magnitude(x) > INFINITY);
}

fn normal_density(x: f32) -> f32 {
    return 0.39894228 * exp(-0.5 * x * x);
}

// The same approximation as on the CPU.
fn normal_cdf(x: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.2316419 * abs(x));
    let series = t * (0.31938153 + t * (-0.35656378 + t * (1.7814779 + t * (-1.8212559 + t * 1.3302745))));
    return select(1.0 - normal_density(x) * series, normal_density(x) * series, x < 0.0);
}

fn gelu_gate(x: f32) -> f32 {
    return sigmoid(GELU_SCALE * x * (1.0 + GELU_CUBIC * x * x));
}

// A GPU's logarithm has only absolute accuracy near one, where the largest draws come from.
fn minus_log(x: f32) -> f32 {
    let gap = 1.0 - x;
    return select(-log(x), gap * (1.0 + gap * (0.5 + gap / 3.0)), gap < 0.01);
}

// The cases follow `Function`.
fn apply(x: f32) -> f32 {
    switch argument(0) {
        case 0: { return bitcast<f32>(magnitude(x)); }
        case 1: { return x * x; }
        case 2: { return sqrt(x); }
        case 3: { return unless_nan(x, exp(min(x, 88.0))); }
        case 4: { return log(x); }
        case 5: { return -log(minus_log(x)); }
        case 6: { return squash(x); }
        case 7: { return 1.0 - squash(x) * squash(x); }
        case 8: { return select(x, 0.0, x < 0.0); }
        case 9: { return f32(x > 0.0); }
        case 10: { return x * sigmoid(x); }
        case 11: { return sigmoid(x) * (1.0 + x * (1.0 - sigmoid(x))); }
        case 12: { return x * normal_cdf(x); }
        case 13: { return normal_cdf(x) + x * normal_density(x); }
        case 14: { return x * gelu_gate(x); }
        case 15: {
            let gate = gelu_gate(x);
            return gate + x * gate * (1.0 - gate) * GELU_SCALE * (1.0 + 3.0 * GELU_CUBIC * x * x);
        }
        case 17: { return unless_nan(x, sigmoid(x) * sigmoid(-x)); }
        case 18: { return unless_nan(x, softplus(x)); }
        // The sigmoid, which is also the slope of softplus.
        case 16, 19, default: { return unless_nan(x, sigmoid(x)); }
    }
}

fn element(row: u32, column: u32) {
    let value = apply(input[aligned(1, row, column)]);
    output[aligned(3, row, column)] = select(value, value * factor[aligned(2, row, column)], argument(1) == 1);
}
