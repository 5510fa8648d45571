/** `quantlens metadata`: lists a GGUF's metadata, or edits it into a new file. */

import { existsSync } from 'node:fs';

import type { Command } from 'commander';

import { badUsage } from '../protocol/errors';
import { hasErrors } from '../protocol/inspection';
import type { Destination } from '../protocol/jobs';
import {
  changeKind,
  type ChatPreview,
  describeChange,
  isTemplateKey,
  type MetadataReport,
  parseAssignment,
  summarizeValue,
} from '../protocol/metadata';
import { formatBytes, plural } from '../protocol/wording';
import { FORCE, repeated } from './options';
import type { Session } from './session';
import { table } from './table';

interface MetadataOptions extends Partial<Destination> {
  set?: string[];
  remove?: string[];
  chatTemplate?: string[];
  preview?: string | true;
  allowUnrendered?: boolean;
}

export function addMetadataCommand(program: Command, start: () => Session): void {
  program
    .command('metadata')
    .description("list a GGUF's metadata, or edit it into a new file with the same tensors")
    .argument('<file>', 'a GGUF file, or any file of a split one')
    .option(
      '--set <key=value>',
      'also KEY:TYPE=VALUE and KEY[INDEX]=VALUE; a token id may be given as its text; may be repeated',
      repeated,
    )
    .option('--remove <key>', 'may be repeated', repeated)
    .option(
      '--chat-template <file>',
      'a file of Jinja or a tokenizer_config.json; NAME=FILE for a named template; may be repeated',
      repeated,
    )
    .option('--preview [file]', 'render a conversation: a sample, or the messages in a JSON file')
    .option('--allow-unrendered', 'take a chat template that Quantlens cannot render')
    .option('--out <file>', 'the .gguf file to write (default: check the edits, and write nothing)')
    .option(...FORCE)
    .action(async (path: string, options: MetadataOptions) => {
      const { remove = [], chatTemplate = [], preview, ...rest } = options;
      const set = (options.set ?? []).map(parseAssignment);
      const isEditing = set.length + remove.length + chatTemplate.length > 0;
      if (rest.out !== undefined && !isEditing)
        throw badUsage('There is nothing to write. Give --set, --remove or --chat-template.');
      using session = start();
      for (const given of chatTemplate)
        set.push(...(await session.engine.ask('chatTemplates', namedFile(given))));
      const conversation = preview === true ? {} : preview === undefined ? undefined : { file: preview };
      const report = await session.run('metadata', { ...rest, path, set, remove, preview: conversation });
      session.print(report, isEditing || preview ? (own) => editLines(own, isEditing) : listingLines);
      if (hasErrors(report.problems) || (!report.written && lacksPreview(report))) process.exitCode = 1;
    });
}

function namedFile(given: string): { file: string; name?: string } {
  const [, name, file] = /^([\w-]+)=(.+)$/s.exec(given) ?? [];
  return file && !existsSync(given) ? { name, file } : { file: given };
}

function lacksPreview({ previews, metadata }: MetadataReport): boolean {
  const templates = metadata.filter(({ key }) => isTemplateKey(key));
  return !!previews && previews.length < Math.max(1, templates.length);
}

function listingLines({ name, metadata, tensors, bytes }: MetadataReport): string[] {
  return [
    `${name}: ${plural(metadata.length, 'key')}, ${plural(tensors, 'tensor')}, ${formatBytes(bytes)}`,
    '',
    ...table(metadata, [
      { title: 'key', cell: ({ key }) => key },
      { title: 'type', cell: ({ type }) => type },
      { title: 'value', cell: summarizeValue },
    ]),
  ];
}

function editLines(report: MetadataReport, isEditing: boolean): string[] {
  const sections = (report.previews ?? []).map(previewLines);
  if (isEditing) sections.push(changeLines(report));
  return sections.flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines));
}

function previewLines({ key, text, pieces, note }: ChatPreview): string[] {
  const special = new Set(
    pieces.flatMap((piece) => (piece.token === undefined ? [] : `${piece.text} (${piece.token})`)),
  );
  return [
    `--- ${key}${note ? `, ${note}` : ''}`,
    ...text.split('\n'),
    `--- special tokens: ${[...special].join(', ') || 'none'}`,
  ];
}

function changeLines({ changes, written, problems }: MetadataReport): string[] {
  const lines = changes.map((change) => `${changeKind(change)} ${change.key}: ${describeChange(change)}`);
  if (hasErrors(problems)) return lines;
  if (changes.length === 0) lines.push('The file has these values already.');
  if (written) return [...lines, ...written.map((file) => `Wrote ${file}`)];
  return [...lines, 'Nothing was written. Add --out NEW.gguf to write it.'];
}
