// Keeps 50 buffers of a million bytes, which Node takes from malloc.
const kept = [];

function loadPhoto() {
  kept.push(Buffer.alloc(1000000));
}

for (let i = 0; i < 50; i++) loadPhoto();
process.exit();
