/** The side bar's list of checkpoints. Each is its address, which the model commands take. */

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { findCheckpoints, SAMPLE_MODEL } from './models';
import { inert } from './notices';

interface Group {
  label: string;
  /** What to do if it is empty. */
  advice: string;
  find: () => Promise<Listed[]>;
}

interface Listed {
  name: string;
  path: string;
  where?: string;
}

type Node = Group | vscode.Uri | string;

export class CheckpointList implements vscode.TreeDataProvider<Node> {
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChangeTreeData = this.changed.event;
  private readonly listed = new WeakMap<vscode.Uri, Listed>();
  private readonly groups: Group[];

  constructor(engine: Engine) {
    this.groups = [
      { label: 'Workspace', advice: 'Open a folder that holds a model.', find: findCheckpoints },
      {
        label: 'Hugging Face cache',
        advice: 'Open Hub Model… can download one.',
        find: () => engine.ask('cachedModels', {}),
      },
      {
        label: 'Bundled',
        advice: '',
        find: () =>
          Promise.resolve([
            { name: 'sample', path: SAMPLE_MODEL, where: 'a Llama of one million parameters' },
          ]),
      },
    ];
  }

  refresh(): void {
    this.changed.fire();
  }

  async getChildren(parent?: Node): Promise<Node[]> {
    if (!parent) return this.groups;
    if (typeof parent === 'string' || parent instanceof vscode.Uri) return [];
    const found = (await parent.find()).map((own) => {
      const uri = vscode.Uri.file(own.path);
      this.listed.set(uri, own);
      return uri;
    });
    return found.length > 0 ? found : [parent.advice];
  }

  getTreeItem(node: Node): vscode.TreeItem {
    if (typeof node === 'string') return { label: 'None', description: node, tooltip: node };
    if (!(node instanceof vscode.Uri))
      return new vscode.TreeItem(node.label, vscode.TreeItemCollapsibleState.Expanded);
    const { name = '', where = '' } = this.listed.get(node) ?? {};
    return {
      label: inert(name),
      description: inert(where),
      tooltip: node.fsPath,
      iconPath: new vscode.ThemeIcon('layers'),
      contextValue: 'checkpoint',
      command: { title: 'Inspect', command: 'quantlens.inspect', arguments: [node] },
    };
  }
}
