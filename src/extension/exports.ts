/** Taking pictures, tables, reports and commands out of the editor. */

import path from 'node:path';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { type Action, commandLine, type Shell } from '../protocol/command-line';
import { THEMES } from '../protocol/drawings';
import { badInput, report } from '../protocol/errors';
import { type DrawRequest, type ReportRequest, type Table, toCsv } from '../protocol/exports';
import type { Destination } from '../protocol/jobs';
import { workspaceHome } from './models';
import { inert } from './notices';

export const SHELL: Shell = process.platform === 'win32' ? 'powershell' : 'posix';

export const copyCommandLine = (action: Action): Promise<void> => copyLine(commandLine(action, SHELL));

export async function copyLine(line: string): Promise<void> {
  await vscode.env.clipboard.writeText(line);
  void vscode.window.showInformationMessage(inert(`Copied: ${line}`));
}

let lastFolder: string | undefined;

/** The dialog asks before it gives a file that exists. */
async function save(
  title: string,
  extension: string,
  write: (to: Destination) => PromiseLike<unknown>,
): Promise<void> {
  const name = `${
    title
      .replace(/[^\p{L}\p{N}._]+/gu, '-')
      .replace(/^[-.]+|-$/g, '')
      .slice(0, 80) || 'export'
  }.${extension}`;
  const chosen = await vscode.window.showSaveDialog({
    title: `Export as ${extension.toUpperCase()}`,
    defaultUri: vscode.Uri.file(path.join(lastFolder ?? workspaceHome(), name)),
    filters: { [extension.toUpperCase()]: [extension] },
  });
  if (!chosen) return;
  lastFolder = path.dirname(chosen.fsPath);
  await write({ out: chosen.fsPath, force: true });
  void vscode.window
    .showInformationMessage(inert(`Saved ${path.basename(chosen.fsPath)}.`), 'Open')
    .then((open) => open && vscode.commands.executeCommand('vscode.open', chosen));
}

const KINDS = THEMES.flatMap((theme) =>
  ['png', 'svg'].map((extension) => ({
    label: extension.toUpperCase(),
    description: `on a ${theme} page`,
    extension,
    theme,
  })),
);

export async function savePicture(
  engine: Engine,
  { drawing, width = 0, height = 0 }: Omit<DrawRequest, 'out'>,
): Promise<void> {
  const kind = await vscode.window.showQuickPick(KINDS, { title: inert(`Export ${drawing.title}`) });
  // A tile has a cell for every pixel or two of its pane, and a smaller sheet would lose some.
  const size =
    drawing.kind === 'tensor' ? { width: Math.max(width, 640), height: Math.max(height, 400) } : {};
  if (kind)
    await save(drawing.title, kind.extension, (to) =>
      engine.run('draw', { drawing, theme: kind.theme, ...size, ...to }),
    );
}

export const saveTable = (table: Table): Promise<void> =>
  save(table.title, 'csv', ({ out }) =>
    vscode.workspace.fs
      .writeFile(vscode.Uri.file(out), Buffer.from(toCsv(table)))
      .then(undefined, (error: unknown) => {
        throw badInput(`Cannot write ${out}: ${report(error).message}. Choose another place.`);
      }),
  );

export const saveComparison = (engine: Engine, request: Omit<ReportRequest, 'out'>): Promise<void> =>
  save(`${request.comparison.reference.name} comparison`, 'html', (to) =>
    engine.run('report', { ...request, ...to }),
  );
