// The objects that the user has marked on one image: the edits, their undoing, and their saving.

import { decodeMap, encodeMap, sendJson } from "./api.js";

const RETRY_MS = 2000;

export class Annotation {
  /** `listener` gets "edited", "saving" and "saved", or the error of a save that failed. */
  constructor(path, query, stored, listener) {
    this.path = path;
    this.query = query;
    this.listener = listener;
    this.revision = stored.revision;
    this.past = [];
    this.future = [];
    this.isSaved = true;
    this.saving = null; // a promise, while a request is under way
    this.isStale = false; // another tab has changed the file, so this copy must not be saved
    this.#restore({ objects: stored.objects, classes: stored.classes, complete: stored.complete });
  }

  #restore(state) {
    this.state = state; // as it is saved; it is never changed in place
    this.objects = decodeMap(state.objects); // each pixel's object, or 0
    this.classes = { ...state.classes };
    this.complete = [...state.complete]; // boxes in which every object is marked
  }

  get count() {
    return Object.keys(this.state.classes).length;
  }

  /** End an edit: make it one step of the history, and save it. */
  commit() {
    const objects = encodeMap(this.objects),
      present = new Set(objects.values);
    const classes = Object.entries(this.classes).filter(([label]) => present.has(Number(label)));
    const state = { objects, classes: Object.fromEntries(classes), complete: [...this.complete] };
    this.classes = { ...state.classes };
    if (JSON.stringify(state) === JSON.stringify(this.state)) return;
    this.past.push(this.state);
    this.future = [];
    this.state = state;
    this.#changed();
  }

  /** Put other marks in place of all these, until the edit is committed. */
  adopt({ objects, classes, complete }) {
    Object.assign(this, { objects: decodeMap(objects), classes, complete });
  }

  undo() {
    this.#travel(this.past, this.future);
  }

  redo() {
    this.#travel(this.future, this.past);
  }

  #travel(from, to) {
    if (!from.length) return;
    to.push(this.state);
    this.#restore(from.pop());
    this.#changed();
  }

  #changed() {
    this.isSaved = false;
    this.listener("edited");
    this.#save();
  }

  /** One request at a time, each with the latest state and the revision that it replaces. */
  #save() {
    if (this.isStale || this.isSaved || this.saving) return;
    const state = this.state;
    this.listener("saving");
    this.saving = sendJson("PUT", this.path, this.query, {
      ...state,
      revision: this.revision,
    }).then(
      ({ revision }) => {
        Object.assign(this, { revision, isSaved: this.state === state, saving: null });
        if (this.isSaved) this.listener("saved");
        this.#save();
      },
      (error) => {
        Object.assign(this, { isStale: error.status === 409, saving: null });
        this.listener(error);
        setTimeout(() => this.#save(), RETRY_MS);
      },
    );
  }

  /** Resolves once no request is under way. */
  async settled() {
    while (this.saving) await this.saving;
  }

  newLabel(className) {
    let label = 1;
    while (label in this.classes) label++;
    this.classes[label] = className;
    return label;
  }

  /** Give `label` the pixels that are `inside`, except those of objects that lie mostly outside. */
  paint(label, inside) {
    const { objects } = this,
      balance = new Int32Array(65536);
    for (let pixel = 0; pixel < objects.length; pixel++) {
      if (objects[pixel]) balance[objects[pixel]] += inside(pixel) ? 1 : -1;
    }
    this.replace((own, pixel) => inside(pixel) && (!own || balance[own] > 0), label);
  }

  /** Give `label` to every pixel for which `test(its label, the pixel)` holds. */
  replace(test, label) {
    const { objects } = this;
    for (let pixel = 0; pixel < objects.length; pixel++) {
      if (test(objects[pixel], pixel)) objects[pixel] = label;
    }
  }
}
