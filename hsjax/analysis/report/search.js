// Which rows match the filter's text.

const UNACCENTED = { ø: "o", ł: "l", đ: "d", ı: "i", ß: "ss", æ: "ae", œ: "oe" }; // Unicode does not take these apart.

function withoutAccents(text) {
  return text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").normalize().replace(/[^\0-\x7f]/g, letter => {
    const small = letter.toLowerCase(), plain = UNACCENTED[small];
    return !plain ? letter : letter === small ? plain : plain.toUpperCase();
  });
}

// A match may not begin inside a word, so "AV" misses ".wav". A capital that follows a small letter begins a word.
// Digits, and scripts without capitals, match anywhere.
function isInName(name, word) {
  const pattern = new RegExp(`(?=${word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")})`, "giu");
  const insideWord = /^(\p{LC}\p{Ll}|\p{Lu}\p{Lu})$/u;
  return [...name.matchAll(pattern)].some(({ index }) => !insideWord.test(name.substring(index - 1, index + 1)));
}

// Folders are often named after labels, so they count only for a word with a slash.
function hasWord(row, word) {
  const path = withoutAccents(row.cells[0].textContent).replaceAll("\\", "/");
  if (word.includes("/")) return isInName("/" + path, word);
  return isInName(path.split("/").at(-1), word) || withoutAccents(` ${row.dataset.words}`).includes(` ${word.toLowerCase()}`);
}

// "murmur" alone asks for the rows that have one.
function matcherOf(text) {
  const plain = withoutAccents(text).replaceAll("\\", "/")
    .replace(/\bno murmurs?\b/gi, "absent").replace(/\bmurmur (absent|unknown)\b/gi, "$1");
  const words = plain.split(/[\s,]+/).filter(Boolean);
  return row => words.every(word => hasWord(row, word));
}
