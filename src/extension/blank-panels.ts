/**
 * Every webview registers the editor's service worker anew, and one that is overtaken by another waits for ever. That
 * befalls panels that are restored together, before an extension has any say. Nothing but a new webview mends it.
 */

import * as vscode from 'vscode';

/** Calls back if the panel has been in sight for so long, and its page has not said a word. */
export function whenBlank(panel: vscode.WebviewPanel, milliseconds: number, onBlank: () => void): void {
  let timer: NodeJS.Timeout | undefined;
  const stop = (): void => {
    clearTimeout(timer);
    for (const listener of listeners) listener.dispose();
  };
  const wait = (): void => {
    clearTimeout(timer);
    if (panel.visible) timer = setTimeout(() => (stop(), onBlank()), milliseconds);
  };
  const listeners = [
    panel.onDidChangeViewState(wait),
    panel.webview.onDidReceiveMessage(stop),
    panel.onDidDispose(stop),
  ];
  wait();
}

/** A file's editor must close before it can open again. A stand-in keeps its group from closing with it. */
export async function reopenEditor(panel: vscode.WebviewPanel, file: vscode.Uri): Promise<void> {
  const { viewType, title, viewColumn = vscode.ViewColumn.Active } = panel;
  const place = { viewColumn, preserveFocus: !panel.active };
  const standIn = vscode.window.createWebviewPanel('quantlens.standIn', title, place);
  panel.dispose();
  try {
    await vscode.commands.executeCommand('vscode.openWith', file, viewType, { ...place, preview: false });
  } finally {
    standIn.dispose();
  }
}
