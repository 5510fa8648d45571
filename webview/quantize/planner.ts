/** Keeps the page's figures in step with a recipe as it is edited: first its own, then its curve, then its costs. */

import type { ReactiveControllerHost } from 'lit';

import type { Allocation, Costs, Frontier, RecipeOnModel } from '../../src/protocol/allocation';
import { isCancellation } from '../../src/protocol/errors';
import type { Inspection, Problem } from '../../src/protocol/inspection';
import type { RuntimeOption } from '../../src/protocol/jobs';
import type { Draft } from '../../src/protocol/page';
import { NO_BUDGET, type Recipe, type RecipeFields } from '../../src/protocol/recipe';
import { host, inspectModel, QUICK_TO_READ_BYTES } from '../host';
import { Job } from '../parts/job';

export class Planner {
  draft?: Draft;
  model?: Inspection;
  runtimes: RuntimeOption[] = [];
  allocation?: Allocation;
  frontier?: Frontier;
  costs?: Costs;
  /** Why the model cannot be opened, and why the recipe cannot be planned. */
  modelError?: unknown;
  error?: unknown;
  /** A budget that is being dragged, and is not in the recipe yet. */
  trial?: Pick<Recipe, 'bits' | 'size'>;
  /** Whether to replace what is at the destination. */
  force = false;
  /** Whether the costs are of the recipe as it is now. */
  isSettled = false;

  readonly scoring: Job<object>;

  private modelPath?: string;
  private isSolving = false;
  private isOutdated = false;
  private sequel?: AbortController;
  private frontierKey?: string;
  /** The basis that was last scored without being asked. A cancelled job does not start again by itself. */
  private volunteered?: string;

  /** `isBusy` says that a run is under way, which scores the model itself. */
  constructor(
    private readonly page: ReactiveControllerHost,
    private readonly isBusy: () => boolean,
  ) {
    this.scoring = new Job(page, async (call) => {
      const result = await host.call('score', this.request, call);
      await this.refresh();
      return result;
    });
    const update = (draft: Draft): void => {
      this.draft = draft;
      this.trial = undefined;
      this.force = false;
      if (this.scoring.error) this.scoring.reset();
      void this.follow();
    };
    void host.call('followRecipe', undefined, { update });
  }

  get fields(): RecipeFields {
    return this.draft?.fields ?? {};
  }

  get request(): RecipeOnModel {
    return { path: this.fields.model ?? '', recipe: this.draft?.recipe, recipeText: this.draft?.recipeText };
  }

  preview(budget: Planner['trial']): void {
    this.trial = budget;
    void this.solve();
  }

  replace(force: boolean): void {
    this.force = force;
    void this.solve();
  }

  /** After a job, which may have downloaded the model, scored it or taken the destination. */
  async refresh(): Promise<void> {
    if (this.model?.isRemote) this.modelPath = undefined;
    this.force = false;
    await this.follow();
  }

  private async follow(): Promise<void> {
    const path = this.fields.model;
    this.isSettled = false;
    this.page.requestUpdate();
    if (!path) return;
    if (path !== this.modelPath) {
      this.modelPath = path;
      try {
        const model = await inspectModel(path);
        const runtimes = await host.call('runtimes', { path });
        if (path !== this.modelPath) return;
        Object.assign(this, { model, runtimes, modelError: undefined });
      } catch (error) {
        if (path === this.modelPath) this.modelError = error;
        return this.page.requestUpdate();
      }
    }
    if (this.model && !this.modelError) await this.solve();
  }

  /** One at a time, and always the latest, however fast the slider moves. */
  private async solve(): Promise<void> {
    this.sequel?.abort();
    this.isSettled = false;
    this.isOutdated = this.isSolving;
    this.page.requestUpdate();
    if (this.isSolving) return;
    this.isSolving = true;
    try {
      this.allocation = await host.call('allocate', { ...this.request, ...this.trial });
      this.error = undefined;
    } catch (error) {
      this.error = error;
    }
    this.isSolving = false;
    this.page.requestUpdate();
    if (this.isOutdated) return this.solve();
    if (this.allocation && !this.error && !this.trial) void this.settle(this.allocation);
  }

  private async settle(allocation: Allocation): Promise<void> {
    const { signal } = (this.sequel = new AbortController());
    try {
      await this.followFrontier(allocation, signal);
      this.volunteerScores(allocation);
      const costs = await host.call('costs', { force: this.force }, { signal });
      if (signal.aborted) return;
      // The allocation's own problems follow the slider, and so are not kept here.
      const isNew = ({ message }: Problem): boolean =>
        !allocation.problems.some((own) => own.message === message);
      const efforts = costs.efforts.map((effort) => ({ ...effort, problems: effort.problems.filter(isNew) }));
      this.costs = { ...costs, efforts };
      this.isSettled = true;
    } catch (error) {
      if (!isCancellation(error) && !signal.aborted) this.error = error;
    }
    this.page.requestUpdate();
  }

  /** It depends on the scores and the pins, and not on the budget. */
  private async followFrontier({ scores, runtime }: Allocation, signal: AbortSignal): Promise<void> {
    const unasked = { ...NO_BUDGET, context: undefined, kvType: undefined, out: undefined };
    const key = JSON.stringify([scores, runtime, { ...this.fields, ...unasked }]);
    if (key === this.frontierKey) return;
    const frontier = await host.call('frontier', this.request, { signal });
    signal.throwIfAborted();
    this.frontier = frontier;
    this.frontierKey = key;
    this.page.requestUpdate();
  }

  private volunteerScores({ basis, scores }: Allocation): void {
    const isQuick = this.model && !this.model.isRemote && this.model.bytes <= QUICK_TO_READ_BYTES;
    const key = `${this.modelPath} ${basis}`;
    if (scores === 'exact') this.volunteered = undefined;
    if (!isQuick || !basis || scores === 'exact' || key === this.volunteered || this.isBusy()) return;
    this.volunteered = key;
    this.scoring.start();
  }
}
