// Requests to the server, and label maps as runs along their rows.

async function request(path, query = {}, options = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null);
  let response;
  try {
    response = await fetch(`api/${path}?${new URLSearchParams(given)}`, options);
  } catch {
    throw new Error("The server does not answer. Is `afgraph view` still running?");
  }
  if (!response.ok) {
    throw Object.assign(new Error(await response.text()), { status: response.status });
  }
  return response;
}

export async function getJson(path, query) {
  return (await request(path, query)).json();
}

export async function getImage(path, query) {
  return createImageBitmap(await (await request(path, query)).blob());
}

export async function sendJson(method, path, query, body = null) {
  return (await request(path, query, { method, body: JSON.stringify(body) })).json();
}

export function decodeMap({ values, lengths }) {
  const map = new Int32Array(lengths.reduce((sum, length) => sum + length, 0));
  let start = 0;
  values.forEach((value, run) => map.fill(value, start, start += lengths[run]));
  return map;
}

export function encodeMap(map) {
  const values = [],
    lengths = [];
  for (let start = 0, stop = 0; start < map.length; start = stop) {
    while (stop < map.length && map[stop] === map[start]) stop++;
    values.push(map[start]);
    lengths.push(stop - start);
  }
  return { values, lengths };
}
