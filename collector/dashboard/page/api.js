export class TokenNeeded extends Error {}

export const setToken = (token) => sessionStorage.setItem("token", token);

async function call(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${encodeLatin(token)}`;
  let response;
  try {
    response = await fetch(`api/${path}`, { ...options, headers });
  } catch {
    throw new Error("The collector does not answer, so this page is out of date.");
  }
  if (response.status === 401) throw new TokenNeeded(token ? "That is not the token." : "");
  const answer = await response.json();
  if (!response.ok) throw new Error(`The collector refused: ${answer.error}.`);
  return answer;
}

// A header cannot carry other characters, and no token has any.
const encodeLatin = (text) => text.replace(/[^ -~]/g, "?");

export const get = (name, query = {}) => call(`${name}?${new URLSearchParams(query)}`);
export const post = (name, fields = {}) =>
  call(name, { method: "POST", body: JSON.stringify(fields) });
