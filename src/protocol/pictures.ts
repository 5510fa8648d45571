/** Pictures as data. Whatever has something to show hands back these, and general charts draw them. */

export interface Axis {
  label: string;
  log?: boolean;
}

export interface Series {
  name: string;
  /** `bins` draws a histogram, and `guide` a dashed line to judge the others by. */
  style: 'line' | 'points' | 'bins' | 'guide';
  x: number[];
  y: number[];
  /** Standard errors of `y`. */
  errors?: number[];
  /** Of each point. */
  names?: string[];
}

export interface Curves {
  kind: 'curves';
  title: string;
  x: Axis;
  y: Axis;
  series: Series[];
}

/** A number for each tensor, which the model map draws. */
export interface TensorMap {
  kind: 'tensors';
  title: string;
  log?: boolean;
  values: Record<string, number>;
}

export type Picture = Curves | TensorMap;

/** Every calibrated method draws this one, so Compare can lay them over each other. */
export const ERROR_BY_DEPTH = 'Error by depth';
