/** A config as text. JavaScript has one kind of number, where transformers refuses `30` in the place of `30.0`. */

import { isDeepStrictEqual } from 'node:util';

import { type Node, parseTree } from 'jsonc-parser';

import type { Json } from '../checkpoint';
import { isJsonObject, parsePythonJson, replaceNonFinite } from '../files';

/** The keys that transformers declares as floats, for a value that has no spelling in the source. */
const FLOAT_KEY =
  /(^|_)(eps|epsilon|softcapping|theta|base_freq|multipliers?|penalty|temperature|clip_qkv|mscale(_all_dim)?)$|^(top|min)_p$|^((attention|partial_rotary|short|long|(low|high)_freq|(moe_)?route[dr]_scaling)_)?factor$|^(logit|embedding|route|attn|softmax)_scale$|^swiglu_(alpha|limit)$|^time_step_(floor|limit|max|min)$/;

/** Each value that `source` has at the same place keeps its spelling, and each key its position. */
export function spellConfig(config: Json, source = '{}'): string {
  const textOf = ({ offset, length }: Node): string => source.slice(offset, offset + length);

  const spell = (value: unknown, key: string, indent: string, old?: Node): string => {
    const oldText = old && !old.children ? textOf(old) : undefined;
    if (oldText !== undefined && isDeepStrictEqual(parsePythonJson(`[${oldText}]`), [value])) return oldText;

    const inner = `${indent}  `;
    const enclose = (open: string, lines: string[], close: string): string =>
      lines.length > 0 ? `${open}\n${inner}${lines.join(`,\n${inner}`)}\n${indent}${close}` : open + close;
    if (Array.isArray(value)) {
      const oldItems = old?.type === 'array' ? old.children : undefined;
      const items = value.map((item, index) => spell(item ?? null, key, inner, oldItems?.[index]));
      return enclose('[', items, ']');
    }
    if (isJsonObject(value)) {
      const oldMembers = membersOf(old);
      const members = new Map(Object.entries(value));
      const lines = [...new Set([...oldMembers.keys(), ...members.keys()])]
        .filter((name) => members.get(name) !== undefined)
        .map(
          (name) => `${JSON.stringify(name)}: ${spell(members.get(name), name, inner, oldMembers.get(name))}`,
        );
      return enclose('{', lines, '}');
    }
    const text = JSON.stringify(value);
    const wasFloat = old?.type === 'number' && /[^-\d]/.test(textOf(old));
    return /^-?\d+$/.test(text) && (wasFloat || FLOAT_KEY.test(key)) ? `${text}.0` : text;
  };

  // Digits stand in for Infinity and NaN, which the parser does not know, and keep every offset.
  const tree = parseTree(replaceNonFinite(source, ({ length }) => '1'.repeat(length)));
  return `${spell(config, '', '', tree)}\n`;
}

function membersOf(node?: Node): Map<string, Node | undefined> {
  const properties = node?.type === 'object' ? (node.children ?? []) : [];
  return new Map(properties.map(({ children }) => [String(children?.[0]?.value), children?.[1]]));
}
