/** The models that the editor knows of. */

import os from 'node:os';
import path from 'node:path';

import * as vscode from 'vscode';

import { nameCandidate } from '../protocol/wording';

const WEIGHTS = '**/{*.safetensors,*.SAFETENSORS,*.gguf,*.GGUF,pytorch_model*.bin,adapter_model.bin}';
const MOST_FILES = 5000;
const SETTLE_MS = 300;

/** This file runs from a bundle in `dist`. */
export const SAMPLE_MODEL = path.join(__dirname, '../media/sample');

export const workspaceHome = (): string => vscode.workspace.workspaceFolders?.[0]?.uri.fsPath ?? os.homedir();

async function findWeightFiles(): Promise<vscode.Uri[]> {
  return vscode.workspace.findFiles(WEIGHTS, '**/{node_modules,.git,.quantlens-partial-*}/**', MOST_FILES);
}

/** Those of the workspace, each by its first file. */
export async function findCheckpoints(): Promise<{ name: string; path: string; where: string }[]> {
  const isLaterShard = (uri: vscode.Uri): boolean => /-(?!0*1-)\d+-of-\d+\.\w+$/i.test(uri.path);
  return (await findWeightFiles())
    .filter((uri) => !isLaterShard(uri))
    .map((uri) => ({
      name: nameCandidate({ path: uri.fsPath }),
      path: uri.fsPath,
      where: vscode.workspace.asRelativePath(uri),
    }))
    .sort((a, b) => a.name.localeCompare(b.name));
}

/** Tells the explorer which folders hold a model, so that only those get our menu items. */
async function publish(): Promise<void> {
  const folders = (await findWeightFiles())
    .filter((uri) => !/\.gguf$/i.test(uri.path))
    .flatMap(({ fsPath }) => {
      const folder = path.dirname(fsPath);
      const inCache = path.basename(path.dirname(folder)) === 'snapshots';
      return inCache ? [folder, path.resolve(folder, '../..')] : [folder];
    });
  await vscode.commands.executeCommand('setContext', 'quantlens.modelFolders', [...new Set(folders)]);
}

export function trackModels(onChange: () => void): vscode.Disposable {
  let timer: NodeJS.Timeout | undefined;
  const refresh = (): void => {
    clearTimeout(timer);
    timer = setTimeout(() => void publish().then(onChange), SETTLE_MS);
  };
  // A folder that is moved in raises no event for the files inside it.
  const watcher = vscode.workspace.createFileSystemWatcher('**', false, true, false);
  const onCreate = async (uri: vscode.Uri): Promise<void> => {
    const isFolder = async (): Promise<boolean> =>
      ((await vscode.workspace.fs.stat(uri)).type & vscode.FileType.Directory) !== 0;
    if (/\.(safetensors|gguf|bin)$/i.test(uri.path) || (await isFolder().catch(() => false))) refresh();
  };
  void publish();
  return vscode.Disposable.from(
    watcher,
    watcher.onDidCreate(onCreate),
    // What is gone cannot be asked whether it was a folder.
    watcher.onDidDelete(refresh),
    vscode.workspace.onDidChangeWorkspaceFolders(refresh),
    {
      dispose: () => clearTimeout(timer),
    },
  );
}
