import java.util.zip.Deflater;

/** Calls zlib often enough to be compiled, and then keeps 200 of its streams. */
public class Packer {
    static final Deflater[] kept = new Deflater[200];

    static void handleRequest(int number) {
        Deflater deflater = new Deflater();
        if (number < kept.length) kept[number] = deflater;
        else deflater.end();
    }

    public static void main(String[] arguments) {
        for (int number = 20000; number >= 0; number--) handleRequest(number);
    }
}
