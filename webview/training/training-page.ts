/** A loss as it falls. */

import { html, nothing, type TemplateResult } from 'lit';
import { customElement, state } from 'lit/decorators.js';

import type { Progress } from '../../src/protocol/jobs';
import type { Curves } from '../../src/protocol/pictures';
import { curvesFigure } from '../charts/curves';
import { host } from '../host';
import { progressLine } from '../parts/states';
import { View } from '../parts/view';

@customElement('ql-training')
export class TrainingPage extends View {
  @state() private progress?: Progress;
  @state() private curve?: Curves;
  @state() private isDone?: boolean;

  override connectedCallback(): void {
    super.connectedCallback();
    const update = (progress: Progress): void =>
      void ([this.progress, this.curve] = [progress, progress.curve ?? this.curve]);
    void host.call('followTraining', undefined, { update }).then(({ isDone }) => (this.isDone = isDone));
  }

  protected override render(): TemplateResult {
    const ending = this.isDone
      ? "Done. The result's Method tab keeps this curve."
      : 'Stopped. Run the same recipe again, and it goes on from here.';
    return html`<main class="training">
      <h1 class="unseen">Training</h1>
      ${this.isDone === undefined ? progressLine(this.progress?.message ?? 'Training', this.progress, () => void host.call('stopTraining', undefined)) : html`<p role="status">${ending}</p>`}
      ${this.curve ? curvesFigure(this.curve) : nothing}
    </main>`;
  }
}
