/**
 * Every webview registers the editor's service worker anew, and one that is overtaken by another waits for ever. That
 * befalls panels that are restored together, before an extension has any say. Nothing but a new webview mends it.
 */

import { setTimeout as sleep } from 'node:timers/promises';

import * as vscode from 'vscode';

/** A panel that is silent may only be slow. If another has started meanwhile, it has more likely been overtaken. */
const SILENT_MS = 20_000;
const OVERTAKEN_MS = 3000;

/**
 * Calls back if the panel is in sight and its page does not say a word.
 * `patience` multiplies the waits, and `onOtherStart` tells of each page that starts.
 */
export function whenBlank(
  panel: vscode.WebviewPanel,
  patience: number,
  onOtherStart: vscode.Event<void>,
  onBlank: () => void,
): void {
  let timer: NodeJS.Timeout | undefined;
  let wasVisible = panel.visible;
  const stop = (): void => {
    clearTimeout(timer);
    for (const listener of listeners) listener.dispose();
  };
  const giveUp = (): void => {
    stop();
    onBlank();
  };
  const wait = (milliseconds: number): void => {
    clearTimeout(timer);
    if (panel.visible) timer = setTimeout(giveUp, patience * milliseconds);
  };
  const listeners = [
    panel.onDidChangeViewState(() => {
      if (panel.visible !== wasVisible) wait(SILENT_MS);
      wasVisible = panel.visible;
    }),
    onOtherStart(() => wait(OVERTAKEN_MS)),
    panel.webview.onDidReceiveMessage(stop),
    panel.onDidDispose(stop),
  ];
  wait(SILENT_MS);
}

/** A file's editor must close before it can open again. A stand-in keeps its group from closing with it. */
export async function reopenEditor(panel: vscode.WebviewPanel, file: vscode.Uri): Promise<void> {
  const { viewType, title, viewColumn = vscode.ViewColumn.Active } = panel;
  const place = { viewColumn, preserveFocus: !panel.active };
  const standIn = vscode.window.createWebviewPanel('quantlens.standIn', title, place);
  try {
    await closeEditor(panel, file);
    await vscode.commands.executeCommand('vscode.openWith', file, viewType, { ...place, preview: false });
  } finally {
    standIn.dispose();
  }
}

/** Closing its tab would ask whether to save. Disposing of it keeps any edits, but the tab goes only later. */
async function closeEditor(panel: vscode.WebviewPanel, file: vscode.Uri): Promise<void> {
  const { viewType, viewColumn } = panel;
  const isOwn = ({ input }: vscode.Tab): boolean =>
    input instanceof vscode.TabInputCustom &&
    input.viewType === viewType &&
    input.uri.toString() === file.toString();
  const isOpen = (): boolean =>
    vscode.window.tabGroups.all.some((group) => group.viewColumn === viewColumn && group.tabs.some(isOwn));
  panel.dispose();
  for (const deadline = Date.now() + SILENT_MS; isOpen() && Date.now() < deadline;) await sleep(50);
}
