/** Chat templates as people keep them: a file of Jinja, or a tokenizer_config.json or chat_template.json. */

import path from 'node:path';

import { describeImpostor } from '../../checkpoint/containers/impostors';
import { decodeText } from '../../checkpoint/encodings';
import { parseJson } from '../../checkpoint/files';
import { readSmallFile } from '../../checkpoint/sources';
import { templatesIn } from '../../loading/tokenizer-settings';
import type { Queries } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import { type Assignment, DEFAULT_TEMPLATE, templateKey } from '../../protocol/metadata';
import { someOf } from '../../protocol/wording';

/** A file's one template takes the `name`. Of several, the name picks one, and without it all are taken. */
export async function readTemplates({
  file: given,
  name,
}: Queries['chatTemplates']['input']): Promise<Assignment[]> {
  const file = path.resolve(given);
  const bytes = await readSmallFile(file);
  if (!bytes) throw badInput(`${file} is not a file. Check its path.`);
  const assign = (own: string, value: string): Assignment => ({ key: templateKey(own), value });

  if (!/\.json$/i.test(file)) {
    if (bytes.length === 0) throw badInput(`${file} is empty. Give a file of Jinja.`);
    const text = decodeText(bytes, file);
    // A template may open with an HTML comment, and then has tags of its own.
    const impostor = /^\s*<!--/.test(text) ? undefined : describeImpostor(bytes);
    if (impostor) throw badInput(`${file} ${impostor}`);
    return [assign(name ?? DEFAULT_TEMPLATE, text)];
  }
  const { chat_template: held } = parseJson(bytes, file);
  if (typeof held === 'string') return [assign(name ?? DEFAULT_TEMPLATE, held)];
  const named = new Map(templatesIn(held));
  if (named.size === 0)
    throw badInput(
      `${file} has no "chat_template". Newer models keep it beside that file, in chat_template.jinja.`,
    );
  if (name === undefined) return [...named].map(([own, text]) => assign(own, text));
  const chosen = named.get(name);
  if (chosen !== undefined) return [assign(name, chosen)];
  throw badInput(`${file} has no template named ${name}. It has ${someOf([...named.keys()])}.`);
}
