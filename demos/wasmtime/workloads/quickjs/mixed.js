// Arithmetic, typed arrays, sorting, objects, strings, JSON and regular expressions.
let seed = 1;
const random = () => (seed = (seed * 48271) % 2147483647);

function countPrimes(limit) {
  const composite = new Uint8Array(limit);
  let count = 0;
  for (let n = 2; n < limit; n++) {
    if (composite[n]) continue;
    count++;
    for (let multiple = n * n; multiple < limit; multiple += n) composite[multiple] = 1;
  }
  return count;
}

const tree = (depth) => (depth ? { left: tree(depth - 1), right: tree(depth - 1) } : null);
const size = (node) => (node ? 1 + size(node.left) + size(node.right) : 0);

function commonWords(count) {
  const text = Array.from({ length: count }, () => (random() % 3000).toString(36)).join(" ");
  const tally = new Map();
  for (const word of text.match(/\b[a-z0-9]+\b/g)) tally.set(word, (tally.get(word) ?? 0) + 1);
  return [...tally].sort((a, b) => b[1] - a[1] || (a[0] < b[0] ? -1 : 1)).slice(0, 5);
}

console.log(countPrimes(300000));
console.log(size(JSON.parse(JSON.stringify(tree(14)))));
console.log(JSON.stringify(commonWords(30000)));
