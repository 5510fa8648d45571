/** Shows a plan, and lets the user mend what stands in its way. */

import path from 'node:path';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { foldExperts } from '../protocol/experts';
import type { Plan, QuantizeRequest } from '../protocol/jobs';
import {
  describeRecipe,
  formatBits,
  formatBytes,
  formatShape,
  formatWait,
  plural,
  sizeChange,
} from '../protocol/wording';
import { copyCommandLine } from './exports';
import { inert } from './notices';
import { chooseText } from './pickers';

type Item = vscode.QuickPickItem & { action?: 'start' | 'move' | 'calibrate' | 'skip' | 'replace' | 'copy' };

/** The request as the user approved it. */
export async function approvePlan(
  engine: Engine,
  title: string,
  proposed: QuantizeRequest,
): Promise<QuantizeRequest | undefined> {
  let request = proposed;
  for (;;) {
    const plan = await engine.ask('plan', request);
    const options = { title, placeHolder: 'Check the plan, or search its tensors', ignoreFocusOut: true };
    const picked = await vscode.window.showQuickPick(itemsOf(plan, request), options);
    if (!picked) return undefined;
    if (picked.action === 'start') return request;
    if (picked.action === 'copy') await copyCommandLine({ name: 'quantize', input: request });
    if (picked.action === 'skip') request = { ...request, skipUnfit: true };
    if (picked.action === 'replace') request = { ...request, force: true };
    if (picked.action === 'calibrate')
      request = { ...request, calibration: (await chooseText()) ?? request.calibration };
    if (picked.action === 'move') {
      const out = await vscode.window.showInputBox({
        title,
        prompt: plan.layout === 'gguf' ? 'The file to write' : 'The folder to write',
        value: plan.out,
        ignoreFocusOut: true,
      });
      if (out) request = { ...request, out: path.resolve(path.dirname(plan.out), out), force: false };
    }
  }
}

function itemsOf(plan: Plan, { force }: QuantizeRequest): Item[] {
  const errors = plan.problems.filter(({ severity }) => severity === 'error');
  const quantized = plan.tensors.filter((tensor) => tensor.quantized);
  const kept = plan.tensors.filter((tensor) => !tensor.quantized);
  const heading = (label: string): Item => ({ label, kind: vscode.QuickPickItemKind.Separator });
  const offers: [boolean, Item][] = [
    [
      errors.length === 0,
      {
        action: 'start',
        label: force ? '$(play) Quantize and replace' : '$(play) Quantize',
        description: `${sizeChange(plan.sourceBytes, plan.bytes)} · ${formatBits(plan.bitsPerWeight)} bits per weight`,
        detail: [
          describeRecipe(plan),
          plan.layout,
          plan.mmproj && `an mmproj of ${formatBytes(plan.mmproj.bytes)}`,
          plan.seconds && formatWait(plan.seconds),
          `${formatBytes(plan.memoryBytes)} of memory`,
          plan.cacheBytes && `${formatBytes(plan.cacheBytes)} of cache`,
          plan.device && inert(plan.device),
        ]
          .filter(Boolean)
          .join(' · '),
      },
    ],
    [true, { action: 'move', label: '$(folder) Change the destination…', detail: inert(plan.out) }],
    [
      !!plan.calibration || plan.layout === 'gguf',
      {
        action: 'calibrate',
        label: `$(book) ${plan.calibration ? 'Change the calibration text' : 'Weigh by a text or an imatrix'}…`,
        detail: plan.calibration && inert(plan.calibration),
      },
    ],
    [plan.replaces && !force, { action: 'replace', label: '$(replace) Replace the model that is there' }],
    [
      errors.some(({ tensor }) => tensor),
      { action: 'skip', label: '$(debug-step-over) Skip the tensors that the block does not fit' },
    ],
    [true, { action: 'copy', label: '$(terminal) Copy as a command line' }],
  ];
  return [
    ...offers.filter(([offered]) => offered).map(([, item]) => item),
    ...plan.problems.map(({ severity, message }) => ({
      label: `$(${severity}) ${severity === 'error' ? 'Obstacle' : 'Note'}`,
      detail: inert(message),
    })),
    heading(`${plural(quantized.length, 'tensor')} quantized`),
    ...foldExperts(quantized).map(({ name, shape, format, notes = [] }) => ({
      label: inert(name),
      description: [formatShape(shape), format, ...notes].join(' · '),
    })),
    heading(`${kept.length} kept`),
    ...foldExperts(kept).map(({ name, format, kept: reason }) => ({
      label: inert(name),
      description: [format, reason].filter(Boolean).join(' · '),
    })),
  ];
}
