/** Quick picks for a format and a method. Each gives nothing if it is dismissed. */

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { report } from '../protocol/errors';
import type { CandidateRequest, FormatOption, MethodChoice, RuntimeOption } from '../protocol/jobs';
import type { CandidateSource } from '../protocol/page';
import { type Effort, EFFORT_WORDS, type RecipeRequest } from '../protocol/recipe';
import type { RuntimeName } from '../protocol/runtimes';
import { formatBits, formatBytes, formatWait, parseSize } from '../protocol/wording';
import { inert } from './notices';
import { chooseModel, chooseRecipeFile } from './pickers';

type Item<Value> = vscode.QuickPickItem & { value?: Value };

const BY_SIZE: Item<string> = {
  label: '$(sparkle) The best for a size…',
  description: 'auto',
  detail: 'Quantlens chooses the formats and the method',
  alwaysShow: true,
  value: 'size',
};

const EFFORT_ITEMS = (['normal', 'quick', 'thorough'] as const).map((value): Item<Effort> => ({
  ...EFFORT_WORDS[value],
  value,
}));

/** Each choice is planned, which takes a second or two in all for a model with 30,000 matrices. */
const whileSizing = <Choices>(choices: Promise<Choices>): Thenable<Choices> =>
  vscode.window.withProgress(
    { location: vscode.ProgressLocation.Window, title: 'Sizing the choices' },
    () => choices,
  );

/** The plan shows the time. */
async function chooseSize(title: string, offered: FormatOption[]): Promise<RecipeRequest | undefined> {
  const size = await vscode.window.showInputBox({
    title,
    prompt: 'The most that the weight files may take',
    value: formatBytes(offered[0]?.bytes ?? 4e9),
    ignoreFocusOut: true,
    validateInput: (text) => (parseSize(text) ? undefined : 'Type a size such as 4GB, 512MiB or 3.5g.'),
  });
  const effort =
    size &&
    (await vscode.window.showQuickPick(EFFORT_ITEMS, {
      title,
      placeHolder: 'How much time may it take?',
      ignoreFocusOut: true,
    }));
  return effort ? { method: 'auto', size, effort: effort.value } : undefined;
}

export async function chooseRecipe(
  engine: Engine,
  title: string,
  model: string,
  asksRuntime = false,
): Promise<RecipeRequest | undefined> {
  const runtime = asksRuntime
    ? await chooseRuntime(title, await engine.ask('runtimes', { path: model }))
    : undefined;
  if (asksRuntime && !runtime) return undefined;
  const offered = await whileSizing(engine.ask('choices', { path: model, runtime }));
  // The Quantize page is the place for a size, but it is neither for a candidate of Compare nor for Restricted Mode.
  const hasPage = asksRuntime && vscode.workspace.isTrusted;
  const format = await chooseFormat(engine, title, offered, hasPage ? [] : [BY_SIZE]);
  if (format === BY_SIZE.value) {
    const sized = await chooseSize(title, offered);
    return sized && { runtime, ...sized };
  }
  const method =
    format &&
    (await chooseMethod(title, await whileSizing(engine.ask('methods', { path: model, runtime, format }))));
  return method ? { runtime, format, method } : undefined;
}

/** Among those that can run the model. */
async function chooseRuntime(title: string, runtimes: RuntimeOption[]): Promise<RuntimeName | undefined> {
  const items = runtimes
    .filter(({ obstacle }) => !obstacle)
    .map(({ name, label, description }): Item<RuntimeName> => ({ label, detail: description, value: name }));
  if (items.length === 1) return items[0]?.value;
  const options = { title, placeHolder: 'Where will the model run?', ignoreFocusOut: true };
  return (await vscode.window.showQuickPick(items, options))?.value;
}

async function chooseFormat(
  engine: Engine,
  title: string,
  choices: FormatOption[],
  more: Item<string>[] = [],
): Promise<string | undefined> {
  const items = choices.map(({ format, description, bytes, bitsPerWeight }): Item<string> => ({
    label: format,
    description: `${formatBytes(bytes)} · ${formatBits(bitsPerWeight)} bits per weight`,
    detail: description,
    value: format,
  }));
  const other: Item<string> = {
    label: '$(edit) Another format…',
    detail: 'Any element type, block and scale',
    alwaysShow: true,
  };
  const picked = await vscode.window.showQuickPick([...more, ...items, other], {
    title,
    placeHolder: 'Choose a format',
    ignoreFocusOut: true,
  });
  if (picked !== other) return picked?.value;
  const faultOf = (format: string): Promise<string | undefined> =>
    engine.ask('checkFormat', { format }).then(
      () => undefined,
      (error: unknown) => inert(report(error).message),
    );
  return vscode.window.showInputBox({
    title,
    prompt: 'A GGUF type, or name:option=value with the options block, scaling, scale and rule',
    placeHolder: 'int5:block=32,scaling=signmax',
    ignoreFocusOut: true,
    validateInput: (text) => (text.trim() ? faultOf(text) : 'Type a format.'),
  });
}

/** Those that cannot work come last, with the reason; the plan will say it again. */
async function chooseMethod(title: string, choices: MethodChoice[]): Promise<string | undefined> {
  const usable = choices.filter(({ obstacle }) => !obstacle);
  if (usable.length <= 1) return (usable[0] ?? choices[0])?.name;
  const toItem = ({ name, description, bytes, seconds, obstacle }: MethodChoice): Item<string> => ({
    label: name,
    description: obstacle
      ? undefined
      : `${bytes ? formatBytes(bytes) : 'sized in the plan'} · ${seconds ? formatWait(seconds) : 'no calibration'}`,
    detail: inert(obstacle ?? description),
    value: name,
  });
  const items: Item<string>[] = [
    ...usable.map(toItem),
    { label: 'Not with this format', kind: vscode.QuickPickItemKind.Separator },
    ...choices.filter(({ obstacle }) => obstacle).map(toItem),
  ];
  return (
    await vscode.window.showQuickPick(items, { title, placeHolder: 'Choose a method', ignoreFocusOut: true })
  )?.value;
}

/** For a view that measures things against a model. */
export async function chooseCandidate(
  engine: Engine,
  model: string,
  source: CandidateSource,
): Promise<CandidateRequest | undefined> {
  if (source === 'method') return chooseRecipe(engine, 'Add a method', model);
  const value = await {
    format: async () =>
      chooseFormat(engine, 'Choose a format', await whileSizing(engine.ask('choices', { path: model }))),
    recipe: chooseRecipeFile,
    path: () => chooseModel('Add a checkpoint'),
  }[source]();
  return value ? { [source]: value } : undefined;
}
