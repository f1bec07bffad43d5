// Paths are relative, so the page works under whatever prefix it is mounted.

const tokenKey = `postlude-token:${location.pathname}`;
const timeoutMs = { GET: 15_000, POST: 11 * 60_000 }; // The server gives a change ten minutes.

export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;
export const keepToken = (token) => sessionStorage.setItem(tokenKey, token);
export const forgetToken = () => sessionStorage.removeItem(tokenKey);

export const get = (path, query) => request("GET", path, query);
export const post = (path, query) => request("POST", path, query);

// A payload may hold an id too long for a JavaScript number.
const keepDigits = (_, value, token) => (Number.isInteger(value) && !Number.isSafeInteger(value) && token ? JSON.rawJSON(token.source) : value);

// request returns the answer's JSON, or throws an Error with the HTTP status, and the code if the
// answer is ours and not a proxy's.
async function request(method, path, query = {}) {
  // location.origin leaves out a user name and password, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  const parameters = new URLSearchParams(Object.entries(query).flatMap(([name, values]) => [values].flat().filter(Boolean).map((value) => [name, value])));
  const form = method === "POST" ? parameters : undefined;
  if (!form) url.search = parameters;
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(tokenKey)}` } : {};

  const response = await fetch(url, { method, headers, body: form, signal: AbortSignal.timeout(timeoutMs[method]) }).catch(() => {
    throw new Error("the server does not answer");
  });
  const body = await response.text().then((text) => JSON.parse(text, keepDigits)).catch(() => null);
  if (response.ok && body) return body;
  const error = new Error(body?.error?.message ?? `unexpected answer with status ${response.status}`);
  throw Object.assign(error, { status: response.status, code: body?.error?.code });
}
