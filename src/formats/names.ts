/** Formats as text: `name[:option=value,...]`. */

import { badUsage } from '../protocol/errors';
import { sameShape, type Shape } from '../protocol/geometry';
import { didYouMean } from '../protocol/wording';
import { ALL, ROW } from '../tensor/tensor';
import {
  blockOf,
  familyFormat,
  FORMAT_CATALOGUE,
  formatNamed,
  plainFormat,
  STANDARD_FORMATS,
} from './catalogue';
import { withCodebook } from './codebooks';
import { type Format, hasTable, SCALINGS } from './format';
import { isGgmlName } from './ggml';
import { mixNamed } from './mixes';
import { MX_RULES, SCALE_TYPES } from './scales';

const CHOICES = {
  scaling: SCALINGS,
  scale: Object.keys(SCALE_TYPES),
  rule: Object.keys(MX_RULES),
  offset: ['f32', 'f16', 'bf16'],
  zero: ['yes'],
  global: ['no'],
};
/** Each lies strictly between these. */
const RANGES = { nu: [2.5, 1000], outliers: [0, 0.25] } as const;
const OPTIONS = ['block', 'scaling', 'scale', 'rule', 'global', 'offset', 'nu', 'zero', 'outliers'] as const;
type Option = (typeof OPTIONS)[number];

export function parseFormat(text: string): Format {
  const refuse = (cause: string): never => {
    throw badUsage(`Format "${text}": ${cause}`);
  };
  const [name = '', ...rest] = text.toLowerCase().replace(/\s/g, '').split(/[:,]/);
  const names = FORMAT_CATALOGUE.map((entry) => entry.name);
  let format =
    formatNamed(name) ??
    refuse(
      isGgmlName(name)
        ? 'Quantlens reads this GGUF type, but cannot write it. The narrowest that it writes are iq1_s to iq3_s, and q2_k.'
        : mixNamed(name)
          ? 'a mix of GGUF types suits a whole model only.'
          : `there is no such format.${didYouMean(name, names)} "quantlens list formats" shows them all.`,
    );

  if (format.record && rest.length > 0) refuse('a GGUF type takes no options.');
  const given = new Set<string>();
  for (const setting of rest) {
    const [, key = '', value = ''] = /^([^=]*)=?(.*)$/.exec(setting) ?? [];
    const option =
      OPTIONS.find((known) => known === key) ??
      refuse(`"${key}" is not an option.${didYouMean(key, OPTIONS)} The options are ${OPTIONS.join(', ')}.`);
    if (given.has(option)) refuse(`${option} is given twice.`);
    given.add(option);
    if (option === 'block') {
      format = {
        ...format,
        block:
          parseBlock(value) ??
          refuse('a block is a length such as 64, a tile such as 32x32, "row" or "tensor".'),
      };
    } else if (option === 'nu' || option === 'outliers') {
      const [least, most] = RANGES[option];
      if (!(Number(value) > least && Number(value) < most))
        refuse(`${option} lies between ${least} and ${most}.`);
      format = { ...format, [option]: Number(value) };
    } else {
      if (!CHOICES[option].some((choice) => choice === value))
        refuse(`${option} is one of ${CHOICES[option].join(', ')}.`);
      format = { ...format, [option]: value };
    }
  }
  if (given.has('rule') && format.scale !== 'e8m0') refuse('a rule applies to scale=e8m0 only.');
  if (format.global && format.scale !== 'e4m3') refuse('global=no applies to scale=e4m3 only.');
  const conflict = findConflict(format);
  return conflict ? refuse(conflict) : withCodebook(format);
}

function parseBlock(text: string): Shape | undefined {
  if (text === 'row') return ROW;
  if (text === 'tensor') return ALL;
  const [, rows = '1', columns] = /^(?:([1-9]\d{0,8})x)?([1-9]\d{0,8})$/.exec(text) ?? [];
  return columns ? { ...blockOf(Number(columns)), rows: Number(rows) } : undefined;
}

function findConflict(format: Format): string | undefined {
  const { element, scaling, scale, offset, family, nu, zero, block } = format;
  if (nu && family !== 'student') return 'nu is an option of the student formats.';
  if (zero && !hasTable(format)) return 'zero is an option of the codebooks for a whole tensor.';
  if (family === 'colmeans' && (scaling !== 'none' || !sameShape(block, ALL)))
    return 'its codebooks take the place of blocks and scales.';
  if (family === 'grid' && (scale === 'e4m3' || scale === 'e8m0'))
    return 'the step of a grid needs a scale of 16 bits or more.';
  if (offset && element.family !== 'unsigned')
    return 'an offset takes the place of a zero point, which the formats uint2 to uint8 have.';
  if (element.family === 'unsigned' && scaling !== 'minmax') {
    return `unsigned integers take scaling=minmax. For ${scaling}, use int${element.bits}.`;
  }
  if (element.family !== 'unsigned' && scaling === 'minmax') {
    return 'minmax scaling needs a zero point, which the formats uint2 to uint8 have.';
  }
  if (scaling === 'signmax' && scale === 'e8m0')
    return 'signmax needs a scale with a sign, and e8m0 has none.';
  return undefined;
}

const named = new WeakMap<Format, string>();

/** The text that `parseFormat` reads back. Only a standard's name may leave the block unsaid. */
export function nameFormat(format: Format): string {
  const name = named.get(format) ?? spellName(format);
  named.set(format, name);
  return name;
}

function spellName(format: Format): string {
  if (format.record) return format.record.name;
  const differing = (base: Format): Option[] =>
    OPTIONS.filter((option) => valueOf(format, option) !== valueOf(base, option));
  const spell = (name: string, options: Option[]): string =>
    [name, options.map((option) => `${option}=${valueOf(format, option)}`).join(',')]
      .filter(Boolean)
      .join(':');

  const width = format.rate ?? format.element.bits;
  const usual = format.family && familyFormat(format.family, width);
  if (usual) return spell(`${format.family}${width}`, differing(usual));
  const standard = STANDARD_FORMATS.find((named) => {
    const { element, scale } = named.format();
    return element === format.element && scale === format.scale;
  });
  if (standard) return spell(standard.name, differing(standard.format()));
  return spell(format.element.name, [
    ...new Set<Option>(['block', ...differing(plainFormat(format.element))]),
  ]);
}

function valueOf(format: Format, option: Option): string {
  if (option !== 'block') return String(format[option] ?? '');
  const { block } = format;
  if (sameShape(block, ROW)) return 'row';
  if (sameShape(block, ALL)) return 'tensor';
  return block.rows === 1 ? String(block.columns) : `${block.rows}x${block.columns}`;
}

/** The same kind of format with codes of another width, if there is one. */
export function atWidth(text: string, width: number): string | undefined {
  const [, stem, options] =
    /^((?:u|mx)?int|mxfp|normal|laplace|student|kmeans|colmeans|grid)[\d.]+(:.*)?$/.exec(
      text.trim().toLowerCase(),
    ) ?? [];
  return stem && formatNamed(`${stem}${width}`) ? `${stem}${width}${options ?? ''}` : undefined;
}
