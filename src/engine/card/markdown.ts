/** The text of a model card. It is meant to be published, so it names no folder of this machine. */

import path from 'node:path';

import { Document, isMap, isSeq, parseDocument } from 'yaml';

import type { Model } from '../../loading/model';
import {
  type Card,
  describeDamage,
  explainFigures,
  FIGURE_COLUMNS,
  type Measured,
} from '../../protocol/card';
import { quote } from '../../protocol/command-line';
import { splitAdapter } from '../../protocol/merged';
import type { Recipe } from '../../protocol/recipe';
import { formatBits, formatBytes, plural } from '../../protocol/wording';
import type { Runtime } from '../../runtimes/runtime';

export interface CardContents extends Omit<Card, 'file' | 'problems'> {
  source: Pick<Model, 'name' | 'path'>;
  sourceCard?: string;
  /** Whether the source's card follows, since this one takes its place. */
  quotesSourceCard: boolean;
  recipe: Recipe;
  runtime: Runtime;
  /** The words that run the result from the folder that holds it. */
  command: string[];
  chartName: string;
}

const FRONT_MATTER = /^\s*---[ \t]*\r?\n(.*?\n)---[ \t]*\r?\n?/s;

const FILE_TAG = /^(safetensors|onnx|gguf|mlx|pytorch|transformers(\.js)?)$/;

/** Names come from files, and must not become links, markup or cells. */
const plain = (text: string): string =>
  text.replace(/[\\`*[\]<>|&#!~]|(?<![a-z\d])_|_(?![a-z\d])/gi, '\\$&').replace(/\p{Cc}/gu, ' ');

function fenced(language: string, text: string): string {
  const longest = Math.max(2, ...(text.match(/`+/g) ?? []).map(({ length }) => length));
  const fence = '`'.repeat(longest + 1);
  return `${fence}${language}\n${text}\n${fence}`;
}

/** A model in the Hub's cache is named by its id. */
const hubIdOf = ({ name, path: own }: CardContents['source']): string | undefined =>
  !splitAdapter(own).adapter && /^[\w.-]+\/[\w.-]+$/.test(name) ? name : undefined;

/** The source's licence, languages and topics hold for the result too. Its scores and its kinds of file do not. */
function frontMatter({ source, sourceCard = '' }: CardContents): string {
  const parsed = parseDocument(FRONT_MATTER.exec(sourceCard)?.[1] ?? '', { uniqueKeys: false });
  const document = parsed.errors.length === 0 && isMap(parsed.contents) ? parsed : new Document({});
  for (const key of ['model-index', 'library_name']) document.delete(key);
  const tags = document.get('tags');
  if (isSeq(tags)) tags.items = tags.items.filter((tag) => !FILE_TAG.test(String(tag)));
  const id = hubIdOf(source);
  if (id) {
    document.set('base_model', id);
    document.set('base_model_relation', 'quantized');
  }
  const text = document.toString({ collectionStyle: 'block' });
  return text.trim() === '{}' ? '' : `---\n${text}---`;
}

function figureTable({ result, usual, original }: CardContents): string {
  const cells = (measured: Measured): string[] => FIGURE_COLUMNS.map(({ cell }) => cell(measured));
  const rows = [
    ['', ...FIGURE_COLUMNS.map(({ title }) => title)],
    [':--', ...FIGURE_COLUMNS.map(() => '--:')],
    ['**This model**', ...cells(result)],
    ...(usual ? [[plain(usual.name), ...cells(usual)]] : []),
    ['The original', formatBytes(original.bytes), '0', '100%', original.perplexity.toFixed(2)],
  ];
  return rows.map((row) => `| ${row.join(' | ')} |`).join('\n');
}

/** A key to a line. */
function recipeText({ source, recipe: { calibration, ...recipe } }: CardContents): string {
  const id = hubIdOf(source);
  const fields = {
    model: id && `hf:${id}`,
    ...recipe,
    calibration: calibration && { ...calibration, file: calibration.file && path.basename(calibration.file) },
  };
  const lines = Object.entries(fields).flatMap(([key, value]) =>
    value === undefined ? [] : `  ${JSON.stringify(key)}: ${JSON.stringify(value)}`,
  );
  return `{\n${lines.join(',\n')}\n}`;
}

export function cardText(card: CardContents): string {
  const { result, usual, source, runtime, sourceCard, tokens } = card;
  const theirs = card.quotesSourceCard ? sourceCard?.replace(FRONT_MATTER, '').trim() : undefined;
  const paragraphs = [
    frontMatter(card),
    `# ${plain(result.name)}`,
    `${plain(source.name)}, quantized by Quantlens for ${runtime.title}: ${formatBytes(result.bytes)}, at ${formatBits(result.bitsPerWeight)} bits per quantized weight.`,
    fenced('sh', card.command.map((word) => quote(word, 'posix')).join(' ')),
    '## Quality',
    `**${describeDamage(result.kl)}.** ${plain(explainFigures(card).join(' '))}`,
    figureTable(card),
    `KL is the divergence of the next-token predictions from the original's, in nats per token, with its standard error. Lower is better. Quantlens measured it on ${plural(tokens, 'token')} of its bundled evaluation text, which it does not calibrate on by default.${usual ? ` It made the usual ${plain(usual.name)} too: ${usual.how}.` : ''}`,
    `![KL against size](${encodeURIComponent(card.chartName).replace(/[()]/g, '\\$&')})`,
    '## Recipe',
    `Save this as \`recipe.quantlens.json\`, and run \`quantlens quantize ${hubIdOf(source) ? '' : 'MODEL '}--recipe recipe.quantlens.json --out RESULT${runtime.writer.outputKind === 'gguf' ? '.gguf' : ''}\`.`,
    fenced('json', recipeText(card)),
    theirs && `## The original's card\n\n${theirs}`,
  ];
  return `${paragraphs.filter(Boolean).join('\n\n')}\n`;
}
