/** What each tensor of an adapter does, by the names that PEFT saves them under. */

import type { DenseWeight, Weight } from '../../checkpoint/checkpoint';
import { badInput } from '../../protocol/errors';
import { formatShape } from '../../protocol/wording';
import { type LoraConfig, MERGE_WITH_PEFT, rankAndScale } from './config';
import { type LowRank, perExpert, transposedChange } from './low-rank';

interface Target {
  /** The parameter of the base, as transformers names it. */
  name: string;
  /** What the adapter stores for it. */
  stored: [DenseWeight, ...DenseWeight[]];
}

/** With `magnitude` it is a DoRA: each row of the sum gets that length, or each column of an embedding. */
export type MatrixChange = Target & {
  kind: 'matrix';
  lowRank: LowRank;
  isEmbedding: boolean;
  magnitude?: DenseWeight;
};
export type StackChange = Target & { kind: 'stack'; experts: LowRank[] };
/** B's own bias, which is scaled as B is. */
type BiasChange = Target & { kind: 'bias'; scale: number };
/** These rows of an embedding are replaced. */
type TokenChange = Target & { kind: 'tokens'; ids: number[] };
/** The whole tensor is replaced. `isCopy` is for modules_to_save, which parts it from a tensor that it was tied to. */
export type SavedTensor = Target & { kind: 'saved'; isCopy: boolean };

export type Change = MatrixChange | StackChange | BiasChange | TokenChange | SavedTensor;

/** Captures the module, a `base_layer` for each wrapper around this one, and the part. `default` is the adapter's name. */
const LORA_PART =
  /^(.+?)((?:\.base_layer)*)\.(lora_(?:embedding_)?[AB]|lora_magnitude_vector|(?:token_adapter\.)?trainable_tokens_delta)(?:\.default)?(?:\.weight|(\.bias))?$/;
const WRAPPERS = /\.(base_layer|token_adapter|original_module|modules_to_save(\.default)?)(?=\.)/g;

/** In the order that transformers declares them, which is the order in which PEFT wraps their module. */
const STACKS = ['gate_up_proj', 'down_proj'];

/** `tensors` are by their names without training's prefixes. */
export function changesOf(tensors: Map<string, Weight>, config: LoraConfig): Change[] {
  const wrappers = new Map<string, Map<string, DenseWeight>>();
  const saved = new Map<string, SavedTensor>();
  for (const [key, tensor] of tensors) {
    if (tensor.kind !== 'dense') throw unknownTensor(tensor);
    const [, module, nesting, part, bias = ''] = LORA_PART.exec(key) ?? [];
    if (part) {
      const wrapper = `${module}${nesting}`;
      const parts = wrappers.get(wrapper) ?? new Map<string, DenseWeight>();
      wrappers.set(wrapper, parts.set(part.replace('token_adapter.', '') + bias, tensor));
      continue;
    }
    if (key.includes('.lora_')) throw unknownTensor(tensor);
    const name = key.replace(WRAPPERS, '');
    // The frozen original of a module may be saved beside its trained copy.
    if (saved.has(name) && key.includes('.original_module.')) continue;
    const isCopy = (config.modules_to_save ?? []).some((own) => name.replace(/\.\w+$/, '').endsWith(own));
    saved.set(name, { kind: 'saved', name, stored: [tensor], isCopy });
  }
  const nested = (wrapper: string): string[] =>
    [wrapper, `${wrapper}.base_layer`].filter((own) => wrappers.has(own));
  return [
    ...saved.values(),
    ...[...wrappers].flatMap(([wrapper, parts]) => {
      const module = wrapper.replace(WRAPPERS, '').replace(/\.base_layer$/, '');
      const parameter = parameterOf(module, nested(module).toReversed().indexOf(wrapper), config);
      return changesBy(module, parameter, parts, config);
    }),
  ];
}

/** For target_parameters, the name says only how deep the wrapper lies: `position` counts from the innermost. */
function parameterOf(module: string, position: number, config: LoraConfig): string | undefined {
  const isTargeted = (parameter: string): boolean =>
    (config.target_parameters ?? []).some((own) => `.${module}.${parameter}`.endsWith(`.${own}`));
  return [...(module.endsWith('experts') ? STACKS : ['weight'])].filter(isTargeted)[position];
}

function changesBy(
  module: string,
  parameter: string | undefined,
  parts: Map<string, DenseWeight>,
  config: LoraConfig,
): Change[] {
  const unused = new Map(parts);
  const take = (part: string): DenseWeight => {
    const tensor = parts.get(part);
    if (!tensor)
      throw badInput(
        `${[...parts.values()][0]?.entries[0]?.file} lacks the ${part} of ${module}. Save the adapter again, with its own ${config.file}.`,
      );
    unused.delete(part);
    return tensor;
  };
  const changes = parts.has('trainable_tokens_delta')
    ? [tokenChange(module, take('trainable_tokens_delta'), config)]
    : loraChanges(module, parameter, parts.has('lora_embedding_A'), take, config);
  for (const tensor of unused.values()) throw unknownTensor(tensor);
  return changes;
}

function loraChanges(
  module: string,
  parameter: string | undefined,
  isEmbedding: boolean,
  take: (part: string) => DenseWeight,
  config: LoraConfig,
): Change[] {
  const a = take(isEmbedding ? 'lora_embedding_A' : 'lora_A');
  const b = take(isEmbedding ? 'lora_embedding_B' : 'lora_B');
  const file = a.entries[0]?.file;
  const shapes = `A of ${formatShape(a.dimensions)} and B of ${formatShape(b.dimensions)}`;
  if (a.dimensions.length > 2)
    throw badInput(
      `${file} adapts the convolution ${module}, which Quantlens does not merge. ${MERGE_WITH_PEFT}`,
    );
  if (
    a.dimensions.length < 2 ||
    b.dimensions.length !== 2 ||
    a.shape.rows !== b.shape.columns ||
    !a.shape.rows
  )
    throw badInput(
      `${file} has for ${module} an ${shapes}, which make no matrix. If it was trained with DeepSpeed or FSDP, gather the shards and save it again.`,
    );

  const { rank, scale } = rankAndScale(config, parameter ? `${module}.${parameter}` : module);
  const isStack = !!parameter && STACKS.includes(parameter);
  if (isStack ? a.shape.rows % rank !== 0 : a.shape.rows !== rank)
    throw badInput(
      `${file} has for ${module} an ${shapes}, where ${config.file} gives it rank ${rank}. Use the config that was saved with these weights.`,
    );
  const product = { left: b.values, right: a.values, scale };
  if (isStack)
    return [
      { kind: 'stack', name: `${module}.${parameter}`, stored: [a, b], experts: perExpert(product, rank) },
    ];

  const matrix: Change = {
    kind: 'matrix',
    name: `${module}.weight`,
    stored: [a, b],
    // An embedding's A is [rank, vocabulary].
    lowRank: isEmbedding ? transposedChange(product) : product,
    isEmbedding,
    magnitude: config.use_dora ? take('lora_magnitude_vector') : undefined,
  };
  return config.lora_bias && !isEmbedding
    ? [matrix, { kind: 'bias', name: `${module}.bias`, stored: [take('lora_B.bias')], scale }]
    : [matrix];
}

function tokenChange(module: string, rows: DenseWeight, config: LoraConfig): Change {
  const listed = config.trainable_token_indices ?? {};
  const ids = Array.isArray(listed)
    ? listed
    : Object.entries(listed).find(([own]) => module.endsWith(own))?.[1];
  if (ids?.length !== rows.shape.rows)
    throw badInput(
      `${config.file} lists ${ids?.length ?? 0} "trainable_token_indices" for ${module}, and ${rows.name} has ${rows.shape.rows} rows. Use the config that was saved with these weights.`,
    );
  return { kind: 'tokens', name: `${module}.weight`, stored: [rows], ids };
}

const unknownTensor = ({ name, entries }: Weight): Error =>
  badInput(
    `${entries[0]?.file} has ${name}, which is no part of the LoRA that its config describes. Use the config that was saved with these weights, or merge it with PEFT.`,
  );
