/** What transformers 5.17 cannot load as compressed-tensors, by `model_type`. */

import { isJsonObject } from '../../checkpoint/files';
import { folderName, holdsFloats, type Model, type ModelWeight } from '../../loading/model';
import { DRAFT_LAYER } from '../../loading/towers';

/** Their projections are `Conv1D`s or a class of their own, and compressed-tensors replaces only a `Linear`. */
const NO_LINEARS = new Set([
  'clvp',
  'decision_transformer',
  'gpt-sw3',
  'ibert',
  'gpt2',
  'imagegpt',
  'openai-gpt',
]);

/**
 * Loading runs a family's `_init_weights`, and theirs reads the `weight` of a `Linear`, which a packed one lacks.
 * They were found by running it for each model type, on a model without those weights.
 */
const READS_WEIGHTS = new Set(
  `altclip blt bridgetower chinese_clip chinese_clip_vision_model clap clipseg cvt d_fine deimv2 depth_pro dinov2
  dinov2_with_registers dinov3_vit falcon falcon_mamba fastspeech2_conformer fastspeech2_conformer_with_hifigan
  gpt_bigcode grounding-dino groupvit hiera ijepa kosmos-2 longt5 lw_detr mamba mamba2 mask2former mgp-str mlcd
  mlcd_vision_model mm-grounding-dino modernbert modernbert-decoder modernvbert mt5 nanochat neomme oneformer owlv2
  owlvit phi4_multimodal pix2struct pp_doclayout_v3 pvt pvt_v2 radio recurrent_gemma rf_detr rt_detr rt_detr_v2 rwkv
  sapiens2 seggpt siglip siglip2 siglip2_vision_model siglip_vision_model swiftformer swin2sr switch_transformers t5
  timesformer tipsv2 tipsv2_vision_model udop umt5 videoprism videoprism_vision_model vitdet vjepa2 xclip xlstm`.split(
    /\s+/,
  ),
);

/** The modules that loading splits or joins. It does that to floats, and knows nothing of scales. */
const RESHAPED = new Map([
  ['hrm_text', /gate_up_proj|gqkv_proj/],
  ['inkling_mm_model', /w13_dn/],
  ['jina_embeddings_v3', /Wqkv/],
  ['kimi_k25', /wqkv/],
  ['minimax_m3_vl', /\.(gate|up)_proj/],
  ['nomic_bert', /Wqkv/],
  ['qianfan_ocr', /attn\.qkv/],
  ['radio', /attn\.qkv/],
  ['sapiens2', /ffn\.w12/],
  ['tipsv2', /attn\.qkv/],
  ['tipsv2_vision_model', /attn\.qkv/],
]);

export const lacksLinears = ({ modelType = '' }: Model): boolean => NO_LINEARS.has(modelType);

/** In a quantized Llama 4, transformers expects a `Linear` for each matrix of each expert. */
export const refusesStacks = ({ modelType = '' }: Model): boolean => modelType.startsWith('llama4');

type FloatType = 'f32' | 'f16' | 'bf16';

const FLOAT_TYPES = new Map<unknown, FloatType>([
  ['float32', 'f32'],
  ['F32', 'f32'],
  ['float16', 'f16'],
  ['F16', 'f16'],
  ['bfloat16', 'bf16'],
  ['BF16', 'bf16'],
]);

/** Limits ask about the model for each of its tensors, and the answer may take a look at all of them. */
function onceForEach<Answer>(ask: (model: Model) => Answer): (model: Model) => Answer {
  const known = new WeakMap<Model, { answer: Answer }>();
  return (model) => {
    const entry = known.get(model) ?? { answer: ask(model) };
    known.set(model, entry);
    return entry.answer;
  };
}

/** The dtype that transformers loads the model in, unless it is told another. */
export const dtypeOnLoad = onceForEach(({ config, weights }): FloatType | undefined => {
  const stated = config?.dtype ?? config?.torch_dtype;
  return FLOAT_TYPES.get(
    stated ?? weights.filter((weight) => weight.kind === 'dense').find(holdsFloats)?.dtype,
  );
});

/**
 * transformers casts scales to the model's dtype, but not those of a tensor that it renames, if only by a prefix.
 * The weight then comes out in the scales' dtype, and the first product fails. So this is the type that
 * scales must have, unless it is a language model whose names are final.
 */
export const scaleTypeFor = onceForEach((model): FloatType | undefined => {
  if (!model.config || !model.knowsLayers || lacksLinears(model)) return undefined;
  const isFinal = (weight: ModelWeight): boolean =>
    !weight.place || weight.place.tower === DRAFT_LAYER || folderName(weight).startsWith('model.');
  return model.isDecoder && model.weights.every(isFinal) ? undefined : dtypeOnLoad(model);
});

export const isReshapedOnLoad = ({ modelType = '' }: Model, name: string): boolean =>
  !!RESHAPED.get(modelType)?.test(name);

export const isReadOnLoad = (model: Model, weight: ModelWeight): boolean =>
  familiesOf(model, weight).some((family) => READS_WEIGHTS.has(family));

/** A tower is often of another family than its model, with a config of its own. */
function familiesOf({ config = {}, isDecoder }: Model, { role }: ModelWeight): string[] {
  const parts = isDecoder && role ? [config.text_config] : Object.values(config);
  return [config, ...parts]
    .filter(isJsonObject)
    .flatMap(({ model_type: family }) => (typeof family === 'string' ? family : []));
}
