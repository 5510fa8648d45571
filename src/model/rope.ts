/** Rotary positions, and the ways that models stretch them to longer sequences. */

import { Tensor } from '../tensor/tensor';
import type { Config } from './config';

/** For a sequence of some length: the angle per position of each pair, and the length of its vector. */
type Angles = (length: number) => { frequencies: number[]; amplitude: number };

/** With what it was made from, for writing it down in other terms. */
export type Rope = Angles & { basis: Basis; settings: Config; type: string };

interface Basis {
  theta: number;
  /** The columns of a head that turn. */
  width: number;
  positions: number;
  originalPositions: number;
}

interface Scaling {
  keys: string[];
  /** Whether it deals with `partial_rotary_factor` itself. */
  spansHead?: boolean;
  read: (settings: Config, basis: Basis) => Angles;
}

export const geometric = ({ theta, width }: Basis): number[] =>
  Array.from({ length: width / 2 }, (_, pair) => theta ** ((-2 * pair) / width));
const fixed =
  (frequencies: number[], amplitude = 1): Angles =>
  () => ({ frequencies, amplitude });
const clamp01 = (value: number): number => Math.min(1, Math.max(0, value));

/** Slows a frequency by `factor`, to the extent `share`. */
const slowed = (frequency: number, factor: number, share: number): number =>
  frequency * (1 - share + share / factor);

const longrope: Scaling = {
  keys: ['factor', 'attention_factor', 'short_factor', 'long_factor'],
  read(settings, basis) {
    const { positions, originalPositions, width } = basis;
    const stretch = settings.number('factor', positions / originalPositions);
    const amplitude = settings.number(
      'attention_factor',
      Math.sqrt(1 + Math.max(0, Math.log(stretch)) / Math.log(originalPositions)),
    );
    const [short = [], long = []] = ['short_factor', 'long_factor'].map((key) => {
      const factors = settings.list(key).map(Number);
      if (factors.length !== width / 2 || !factors.every((factor) => factor > 0))
        throw settings.refuse(key, `where ${width / 2} numbers are needed`);
      return geometric(basis).map((frequency, pair) => frequency / (factors[pair] ?? 1));
    });
    return (length) => ({ frequencies: length > originalPositions ? long : short, amplitude });
  },
};

/** What YaRN multiplies queries and keys by, for a stretch of `factor`. */
export const yarnGain = (factor: number, weight: number): number =>
  1 + 0.1 * weight * Math.max(0, Math.log(factor));

export const SCALINGS: Record<string, Scaling> = {
  default: { keys: [], read: (_, basis) => fixed(geometric(basis)) },
  linear: {
    keys: ['factor'],
    read: (settings, basis) =>
      fixed(geometric(basis).map((frequency) => frequency / settings.number('factor'))),
  },
  dynamic: {
    keys: ['factor'],
    read(settings, basis) {
      const factor = settings.number('factor');
      return (length) => {
        const growth = 1 + factor * Math.max(0, length / basis.positions - 1);
        return {
          frequencies: geometric({
            ...basis,
            theta: basis.theta * growth ** (basis.width / (basis.width - 2)),
          }),
          amplitude: 1,
        };
      };
    },
  },
  llama3: {
    keys: ['factor', 'low_freq_factor', 'high_freq_factor'],
    read(settings, basis) {
      const [low, high] = [settings.number('low_freq_factor'), settings.number('high_freq_factor')];
      const share = (frequency: number): number => {
        const turns = (basis.originalPositions * frequency) / (2 * Math.PI);
        return turns >= high ? 0 : clamp01((high - turns) / (high - low));
      };
      return fixed(
        geometric(basis).map((frequency) => slowed(frequency, settings.number('factor'), share(frequency))),
      );
    },
  },
  yarn: {
    keys: [
      'factor',
      'attention_factor',
      'beta_fast',
      'beta_slow',
      'mscale',
      'mscale_all_dim',
      'truncate',
      'finetuned',
    ],
    read(settings, basis) {
      const { theta, width, positions, originalPositions } = basis;
      const factor = settings.number('factor', positions / originalPositions);
      const pairThatTurns = (turns: number): number =>
        (width * Math.log(originalPositions / (2 * Math.PI * turns))) / (2 * Math.log(theta));
      const [fast, slow] = [
        pairThatTurns(settings.number('beta_fast', 32)),
        pairThatTurns(settings.number('beta_slow', 1)),
      ];
      const truncate = settings.flag('truncate', true);
      const [first, last] = [
        Math.max(0, truncate ? Math.floor(fast) : fast),
        Math.min(width - 1, truncate ? Math.ceil(slow) : slow),
      ];

      const gain = (weight: number): number => yarnGain(factor, weight);
      const [own, overall] = [settings.optionalNumber('mscale'), settings.optionalNumber('mscale_all_dim')];
      const amplitude = settings.number(
        'attention_factor',
        own && overall ? gain(own) / gain(overall) : gain(1),
      );
      return fixed(
        geometric(basis).map((frequency, pair) =>
          slowed(frequency, factor, clamp01((pair - first) / (last - first || 0.001))),
        ),
        amplitude,
      );
    },
  },
  longrope,
  // Only the fastest pairs turn. Unlike in partial RoPE, they have the frequencies and the partners of the whole head.
  proportional: {
    keys: ['factor'],
    spansHead: true,
    read(settings, basis) {
      const turning = Math.floor((settings.number('partial_rotary_factor', 1) * basis.width) / 2);
      const factor = settings.number('factor', 1);
      return fixed(geometric(basis).map((frequency, pair) => (pair < turning ? frequency / factor : 0)));
    },
  },
};

const COMMON_KEYS = [
  'type',
  'rope_type',
  'rope_theta',
  'partial_rotary_factor',
  'original_max_position_embeddings',
];

export interface RopeOptions {
  /** Where the settings are, if not in the usual place. */
  settings?: Config;
  thetaKey?: string;
  /** Whether the model can leave part of each head unturned. */
  partial?: boolean;
  scalings?: Record<string, Scaling | undefined>;
  /** Settings that make no difference on text. */
  ignored?: string[];
}

/** Each pair of a head's channels has a frequency, which is listed before any tensor is looked at. */
const WIDEST_HEAD = 4096;

/** Newer configs have `rope_parameters`; older ones have `rope_theta` and `rope_scaling`. */
export const ropeSettings = (config: Config): Config =>
  config.section(config.has('rope_scaling') ? 'rope_scaling' : 'rope_parameters');

export function readRope(config: Config, headDim: number, options: RopeOptions = {}): Rope {
  const { settings = ropeSettings(config), thetaKey = 'rope_theta' } = options;
  const typeKey = ['rope_type', 'type'].find((key) => settings.has(key)) ?? 'rope_type';
  const scaling = settings
    .withDefaults({ rope_type: 'default' })
    .choice(typeKey, options.scalings ?? SCALINGS);
  const known = [...COMMON_KEYS, ...(scaling?.keys ?? []), ...(options.ignored ?? [])];
  const unknown = settings.keys.find((key) => !known.includes(key));
  if (unknown || !scaling) throw settings.refuse(unknown ?? typeKey, 'which Quantlens does not implement');
  if (!options.partial && !scaling.spansHead)
    for (const place of [config, settings]) place.expect({ partial_rotary_factor: 1 });

  const positions = config.count('max_position_embeddings');
  const share = settings.number('partial_rotary_factor', config.number('partial_rotary_factor', 1));
  if (!(share >= 0 && share <= 1))
    throw config.refuse('partial_rotary_factor', 'where a share from 0 to 1 is needed');
  if (headDim > WIDEST_HEAD)
    throw config.refuse(
      config.has('head_dim') ? 'head_dim' : 'hidden_size',
      `and no head may be wider than ${WIDEST_HEAD}`,
    );
  const basis = {
    theta: settings.number('rope_theta', config.number(thetaKey)),
    width: 2 * Math.floor((headDim * (scaling.spansHead ? 1 : share)) / 2),
    positions,
    originalPositions: config.count(
      'original_max_position_embeddings',
      settings.count('original_max_position_embeddings', positions),
    ),
  };
  const type = Object.keys(SCALINGS).find((name) => SCALINGS[name] === scaling) ?? 'default';
  return Object.assign(scaling.read(settings, basis), { basis, settings, type });
}

/** Cosines, then sines. Angles are rounded to F32, as they were in training. */
function rowOfAngles({ frequencies, amplitude }: ReturnType<Angles>, position: number): number[] {
  const angles = frequencies.map((frequency) => Math.fround(position * Math.fround(frequency)));
  return [...angles.map(Math.cos), ...angles.map(Math.sin)].map((value) => amplitude * value);
}

/** For the latest token of a sequence. Where frequencies follow the length, earlier keys keep those that they had. */
export const anglesAt = (rope: Rope, position: number): number[] => rowOfAngles(rope(position + 1), position);

const tables = new WeakMap<Rope, { length: number; values: Float32Array }>();

/** A row for each position of a sequence. */
export function ropeAngles(rope: Rope, length: number): Tensor {
  let table = tables.get(rope);
  if (table?.length !== length) {
    const angles = rope(length);
    const width = 2 * angles.frequencies.length;
    const values = new Float32Array(length * width);
    for (let position = 0; position < length; position++)
      values.set(rowOfAngles(angles, position), position * width);
    tables.set(rope, (table = { length, values }));
  }
  return Tensor.of(table.values, { rows: length, columns: table.values.length / length });
}
