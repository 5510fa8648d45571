/** Tells the explorer which folders hold a model, so that only those get our menu items. */

import path from 'node:path';

import * as vscode from 'vscode';

const WEIGHTS = '**/{*.safetensors,*.SAFETENSORS,*.gguf,*.GGUF,pytorch_model*.bin}';
const MOST_FILES = 5000;
const SETTLE_MS = 300;

export async function findWeightFiles(): Promise<vscode.Uri[]> {
  return vscode.workspace.findFiles(WEIGHTS, '**/{node_modules,.git,.quantlens-partial-*}/**', MOST_FILES);
}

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

export function trackModelFolders(): vscode.Disposable {
  let timer: NodeJS.Timeout | undefined;
  const refresh = (): void => {
    clearTimeout(timer);
    timer = setTimeout(() => void publish(), SETTLE_MS);
  };
  // A folder that is moved in raises no event for the files inside it.
  const watcher = vscode.workspace.createFileSystemWatcher('**', false, true, true);
  const onCreate = async (uri: vscode.Uri): Promise<void> => {
    const isFolder = async (): Promise<boolean> =>
      ((await vscode.workspace.fs.stat(uri)).type & vscode.FileType.Directory) !== 0;
    if (/\.(safetensors|gguf|bin)$/i.test(uri.path) || (await isFolder().catch(() => false))) refresh();
  };
  void publish();
  return vscode.Disposable.from(
    watcher,
    watcher.onDidCreate(onCreate),
    vscode.workspace.onDidChangeWorkspaceFolders(refresh),
    {
      dispose: () => clearTimeout(timer),
    },
  );
}
