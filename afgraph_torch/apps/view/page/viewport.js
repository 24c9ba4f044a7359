// Which part of the image the stage shows.

export class Viewport {
  width = 1; // of the image
  height = 1;
  scale = 1; // pixels of the screen to one of the image
  left = 0; // where the image's corner is on the stage
  top = 0;

  constructor(stage) {
    this.stage = stage;
  }

  fit(width = this.width, height = this.height) {
    const { clientWidth, clientHeight } = this.stage;
    const scale = 0.97 * Math.min(clientWidth / width, clientHeight / height);
    const left = (clientWidth - scale * width) / 2,
      top = (clientHeight - scale * height) / 2;
    Object.assign(this, { width, height, scale, left, top });
  }

  /** The point `x`, `y` of the stage stays where it is. */
  zoom(factor, x = this.stage.clientWidth / 2, y = this.stage.clientHeight / 2) {
    const scale = Math.min(Math.max(this.scale * factor, 0.02), 64),
      ratio = scale / this.scale;
    Object.assign(this, {
      scale,
      left: x + (this.left - x) * ratio,
      top: y + (this.top - y) * ratio,
    });
  }

  /** A pointer's place: on the stage, on the image, and as a pixel's number or null. */
  locate({ clientX, clientY }) {
    const frame = this.stage.getBoundingClientRect();
    const stageX = clientX - frame.left,
      stageY = clientY - frame.top;
    const x = Math.floor((stageX - this.left) / this.scale);
    const y = Math.floor((stageY - this.top) / this.scale);
    const isInside = x >= 0 && y >= 0 && x < this.width && y < this.height;
    return { stageX, stageY, x, y, pixel: isInside ? y * this.width + x : null };
  }

  /** A box of the image as one on the stage. */
  onStage([x, y, width, height]) {
    const { left, top, scale } = this;
    return [left + x * scale, top + y * scale, width * scale, height * scale];
  }

  /** For each column and each row of the stage, that of the image; or -1. */
  grid() {
    const along = (length, offset, limit) =>
      Int32Array.from({ length }, (_, place) => {
        const own = Math.floor((place + 0.5 - offset) / this.scale);
        return own >= 0 && own < limit ? own : -1;
      });
    const { clientWidth, clientHeight } = this.stage;
    return [along(clientWidth, this.left, this.width), along(clientHeight, this.top, this.height)];
  }
}
